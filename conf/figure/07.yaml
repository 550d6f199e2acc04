title: Emulation error against K (P = 10 dB, M = 100)
set: {mode: emulation}
x: channel.K_db
values: [-10, 10, 20, 30]
y: [emulation/sum_error, emulation/weight_error, emulation/noise_error]
curves: [unit, relaxed, joint]
claims:
  - claim: The sum error rises with K
    checks: [{rule: rises, curves: [unit, relaxed]}]
  - claim: The noise error drops from K = 20 dB
    checks: [{rule: falls, curves: [unit, relaxed], y: emulation/noise_error, over: [20, 30]}]
