title: Emulation error against K, for several L (M = 100, P = 10 dB)
set: {mode: emulation}
x: channel.K_db
values: [-10, 10, 20, 30]
y: [emulation/sum_error]
curves: [L1, L2, L5, joint, joint_L5]
claims:
  - claim: The error rises with K
    checks: [{rule: rises, curves: [L1, L2, L5]}]
  - claim: The error is 78.3 at K = 30 dB with L = 1
    checks: [{rule: equals, curves: [L1], x: 30, value: 78.3}]
  - claim: The error is 20.8 at K = 30 dB with L = 5
    checks: [{rule: equals, curves: [L5], x: 30, value: 20.8}]
