title: Emulated accuracy against K, for several L (M = 100, P = 10 dB)
set: {mode: emulation}
x: channel.K_db
values: [-10, 10, 20, 30]
curves: [L1, L2, L5, task, task_L5]
claims:
  - claim: A higher L is better
    checks:
      - {rule: above, curves: [L5, L2]}
      - {rule: above, curves: [L2, L1]}
  - claim: Accuracy falls with K
    checks: [{rule: falls, curves: [L1, L2, L5]}]
