title: Emulated accuracy against elements (K = P = 10 dB)
set: {mode: emulation}
x: ris.M
values: [10, 20, 50, 100]
curves: [unit, relaxed, digital, task]
claims:
  - claim: Accuracy is poor up to M = 20 (we ask for 10 points below digital)
    checks: [{rule: above, curves: [digital, unit, relaxed], over: [10, 20], by: 10}]
  - claim: Accuracy then rises with M
    checks: [{rule: rises, curves: [unit, relaxed], over: [20, 100]}]
