# An active surface's budget is the link's P unless it is given one, so each has half of the total.
title: Surfaces at a total power of 70 dB (M = 100, K = 10 dB)
set:
  mode: emulation
  solver: joint
  solver.max_iterations: 300
  channel.coherence: null
  trainer.limit_test_batches: 2
  link.P_max_db: 70
x: channel.gain_db
x_label: Gain of both hops together (dB)
values: [-100, -80, -60, -40, -20, 0]
y: [emulation/sum_error]
curves: [single, connected, active]
own_curves:
  single: {label: Single elements}
  connected: {label: "Connected, g = 10", set: {ris: connected, ris.group: 10}}
  active: {label: Active, set: {ris: active, link.P_max_db: 66.9897}}
