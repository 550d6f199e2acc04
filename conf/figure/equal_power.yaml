# The second panel shows what was radiated. Emulation sets its power on training data, and with seed
# 0's teacher it then radiates 26% more on the test set, so it is given 1 dB less.
title: Four ways to use one link (49 antennas, M = 100, Rayleigh)
set:
  data: mnist_sample
  channel.K_db: -.inf
  channel.coherence: null
x: power_db
x_is_key: false
x_label: Radiated power P (dB)
values: [-30, -20, -10, 0]
set_at:
  -30: {link.P_max_db: -30}
  -20: {link.P_max_db: -20}
  -10: {link.P_max_db: -10}
  0: {link.P_max_db: 0}
y: [test/accuracy, link/radiated_power]
curves: [centralized, distributed, emulation, coded]
own_curves:
  centralized:
    label: Centralized
    set: {link.budget: per_sample, trainer.max_epochs: 3}
  distributed:
    label: Distributed, fixed surface
    set: {mode: distributed, link.budget: per_sample, trainer.max_epochs: 3}
  emulation:
    label: emulation, joint + task
    ours: true
    set: {mode: emulation, solver: joint, solver.objective: task}
    set_at:
      -30: {link.P_max_db: -31}
      -20: {link.P_max_db: -21}
      -10: {link.P_max_db: -11}
      0: {link.P_max_db: -1}
  coded:
    label: coded link
    ours: true
    set: {mode: coded, solver.objective: task}
