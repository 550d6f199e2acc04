title: Emulation error against elements, for several L (K = P = 10 dB)
set: {mode: emulation}
x: ris.M
values: [10, 20, 50, 100]
y: [emulation/sum_error]
curves: [L1, L2, L5, joint, joint_L5]
claims:
  - claim: The error falls with M
    checks: [{rule: falls, curves: [L1, L2, L5]}]
  - claim: The error falls with L
    checks:
      - {rule: above, curves: [L1, L2]}
      - {rule: above, curves: [L2, L5]}
  - claim: The error is 4.6 at M = 100 with L = 1
    checks: [{rule: equals, curves: [L1], x: 100, value: 4.6}]
  - claim: The error is 2.8 at M = 100 with L = 5
    checks: [{rule: equals, curves: [L5], x: 100, value: 2.8}]
