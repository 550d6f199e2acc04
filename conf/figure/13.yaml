title: Emulation error against power, for several L (K = 10 dB, M = 100)
set: {mode: emulation}
x: link.P_max_db
values: [-20, -10, 0, 10]
y: [emulation/sum_error]
curves: [L1, L2, L5, joint, joint_L5]
claims:
  - claim: The error falls with L
    checks:
      - {rule: above, curves: [L1, L2]}
      - {rule: above, curves: [L2, L5]}
  - claim: The error is 67.4 at P = −20 dB with L = 1
    checks: [{rule: equals, curves: [L1], x: -20, value: 67.4}]
    fitted_in: [stated]  # the setting of the 70.5, so no independent test
  - claim: The error is 34.1 at P = −20 dB with L = 5
    checks: [{rule: equals, curves: [L5], x: -20, value: 34.1}]
