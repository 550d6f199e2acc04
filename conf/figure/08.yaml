title: Emulated accuracy against power (K = 10 dB, M = 100)
set: {mode: emulation}
x: link.P_max_db
values: [-20, -10, 0, 10]
curves: [unit, relaxed, digital, task]
claims:
  - claim: Accuracy nears the digital network's as P grows
    checks: [{rule: gap_closes, curves: [digital, unit, relaxed]}]
  - claim: Accuracy is slightly higher with |v| ≤ 1 up to P = 0 dB
    checks: [{rule: above, curves: [relaxed, unit], over: [-20, 0]}]
