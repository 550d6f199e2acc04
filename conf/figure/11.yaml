title: Trained accuracy against elements (K = −10 dB, P = 10 dB)
set: {channel.K_db: -10}
x: ris.M
values: [10, 30, 50, 80]
curves: [unit, relaxed, baseline_1, baseline_2, whitened]
readings: [stated, redrawn, path_loss]
claims:
  - claim: Every scheme rises with M
    checks: [{rule: rises, curves: [unit, relaxed, baseline_1, baseline_2]}]
