# The second panel shows what was radiated on the test set.
title: Four ways to use one link (49 antennas, M = 100, Rayleigh)
set:
  data: mnist_sample
  network.mixer: true
  trainer.max_epochs: 10
  channel.K_db: -.inf
  channel.coherence: null
x: link.P_max_db
x_label: Power P of a channel use (dB)
values: [-30, -20, -10, 0]
y: [test/accuracy, link/radiated_power]
curves: [centralized, distributed, emulation, coded, control]
own_curves:
  centralized:
    label: Centralized
    set: {link.budget: per_sample}
  distributed:
    label: Distributed, fixed surface
    set: {mode: distributed, link.budget: per_sample}
  emulation:
    label: emulation, joint + task
    ours: true
    set: {mode: emulation, solver: joint, solver.objective: task}
  coded:
    label: coded link
    ours: true
    set: {mode: coded, solver.objective: task}
  control:
    label: "Control: centralized, random phases"
    set: {ris: random, link.budget: per_sample}
