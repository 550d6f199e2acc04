# per_sample and the task objective both hold the mean power of a channel use to P, on real data.
# The second panel shows what was radiated.
title: Four ways to use one link (49 antennas, M = 100, Rayleigh)
set:
  data: mnist_sample
  channel.K_db: -.inf
  channel.coherence: null
x: link.P_max_db
values: [-30, -20, -10, 0]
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
  coded:
    label: coded link
    ours: true
    set: {mode: coded, solver.objective: task}
