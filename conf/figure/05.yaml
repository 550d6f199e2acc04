title: Emulation error against power (K = 10 dB, M = 100)
set: {mode: emulation}
x: link.P_max_db
values: [-20, -10, 0, 10]
y: [emulation/sum_error, emulation/weight_error, emulation/noise_error]
curves: [unit, relaxed, joint]
claims:
  - claim: The sum error and the weight error fall with P
    checks:
      - {rule: falls, curves: [unit, relaxed]}
      - {rule: falls, curves: [unit, relaxed], y: emulation/weight_error}
  - claim: The noise error falls with P
    checks: [{rule: falls, curves: [unit, relaxed], y: emulation/noise_error}]
  - claim: The sum error is 70.5 at P = −20 dB with |v| = 1
    checks: [{rule: equals, curves: [unit], x: -20, value: 70.5}]
    fitted_in: [stated]
  - claim: The sum error is 67.4 at P = −20 dB with |v| ≤ 1
    checks: [{rule: equals, curves: [relaxed], x: -20, value: 67.4}]
    fitted_in: [stated]  # the setting of the 70.5, so no independent test
  - claim: At P = −20 dB, |v| ≤ 1 is about 3 lower (we ask for half of that)
    checks: [{rule: above, curves: [unit, relaxed], over: [-20, -20], by: 1.55}]
  - claim: The gap between the two closes with P
    checks: [{rule: gap_closes, curves: [unit, relaxed]}]
