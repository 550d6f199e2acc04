title: Emulated accuracy against elements, for several L (K = P = 10 dB)
set: {mode: emulation}
x: ris.M
values: [10, 20, 50, 100]
curves: [L1, L2, L5, task, task_L5]
claims:
  - claim: A higher L is better
    checks:
      - {rule: above, curves: [L5, L2]}
      - {rule: above, curves: [L2, L1]}
