title: Trained accuracy against power (K = −10 dB, M = 50)
set: {channel.K_db: -10, ris.M: 50}
x: link.P_max_db
values: [-20, -10, 0, 10]
curves: [unit, relaxed, baseline_1, baseline_2, whitened]
readings: [stated, redrawn, path_loss, fast_phases]
claims:
  - claim: Training with |v| ≤ 1 is best
    checks: [{rule: above, curves: [relaxed, unit, baseline_1, baseline_2]}]
  - claim: Below P = −5 dB, |v| = 1 is well above Baseline 1 (we ask for 3 points)
    checks: [{rule: above, curves: [unit, baseline_1], over: [-20, -10], by: 3}]
  - claim: Baseline 2 is worst at low P
    checks:
      - {rule: above, curves: [unit, baseline_2], over: [-20, -20]}
      - {rule: above, curves: [relaxed, baseline_2], over: [-20, -20]}
      - {rule: above, curves: [baseline_1, baseline_2], over: [-20, -20]}
  - claim: Baseline 2 recovers as P grows
    checks:
      - {rule: rises, curves: [baseline_2]}
      - {rule: gap_closes, curves: [baseline_1, baseline_2]}
