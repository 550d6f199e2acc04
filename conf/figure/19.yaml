title: Trained accuracy against elements, for several L (K = P = 10 dB)
x: ris.M
values: [10, 30, 50, 80]
curves: [L1, L2, L5]
readings: [stated, redrawn, path_loss]
claims:
  - claim: Accuracy rises with M
    checks: [{rule: rises, curves: [L1, L2, L5]}]
  - claim: L = 5 is worst up to M = 30
    checks:
      - {rule: above, curves: [L1, L5], over: [10, 30]}
      - {rule: above, curves: [L2, L5], over: [10, 30]}
  - claim: L = 5 is best from M = 50
    checks: [{rule: above, curves: [L5, L1, L2], over: [50, 80]}]
