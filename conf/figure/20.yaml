title: Trained accuracy against K, for several L (M = 100, P = 10 dB)
x: channel.K_db
values: [-10, 0, 10, 30]
curves: [L1, L2, L5]
readings: [stated, redrawn, path_loss]
claims:
  - claim: L = 1 and 2 rise with K, then level off (we allow 2 points)
    checks:
      - {rule: rises, curves: [L1, L2], over: [-10, 10]}
      - {rule: flat, curves: [L1, L2], over: [10, 30], by: 2}
  - claim: L = 5 is best
    checks: [{rule: above, curves: [L5, L1, L2]}]
