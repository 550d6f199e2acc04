title: Emulation error against elements (K = P = 10 dB)
set: {mode: emulation}
x: ris.M
values: [10, 20, 50, 100]
y: [emulation/sum_error, emulation/weight_error, emulation/noise_error]
curves: [unit, relaxed, joint]
claims:
  - claim: The sum error falls with M
    checks: [{rule: falls, curves: [unit, relaxed]}]
  - claim: The noise error is not monotonic in M
    checks: [{rule: turns, curves: [unit], y: emulation/noise_error}]
  - claim: The error is slightly lower with |v| ≤ 1
    checks: [{rule: above, curves: [unit, relaxed]}]
