title: Emulated accuracy against power, for several L (K = 10 dB, M = 100)
set: {mode: emulation}
x: link.P_max_db
values: [-20, -10, 0, 10]
curves: [L1, L2, L5, task, task_L5]
claims:
  - claim: A higher L is better
    checks:
      - {rule: above, curves: [L5, L2]}
      - {rule: above, curves: [L2, L1]}
