# Each sample has the energy E = -20 dB. A scheme that spends n channel uses on each new channel, and
# then sends T samples, does both at P = E·T/(T + n). n is its cost/pilot_uses, 8 antennas × 64
# patterns, or its cost/training_uses: 2 epochs × 9,167 samples × 2 uses, or × 3 with probes.
# Work P out again if you change the sizes, the data or the epochs.
title: Overhead paid from one energy budget (8 antennas, M = 64, Rayleigh, E = −20 dB)
set:
  data: mnist_sample
  network.mixer: true
  trainer.max_epochs: 2
  link.N_tx: 8
  link.N_rx: 8
  ris.M: 64
  channel.K_db: -.inf
  channel.coherence: null
x: coherence_time
x_is_key: false
x_label: Samples T that a channel lasts
values: [100, 1000, 10000, 100000, 1000000]
curves: [centralized, fixed, probing, emulation]
own_curves:
  centralized:
    label: Centralized, pilots
    set: {link.budget: per_sample, optimizer.surface_lr: 0.05, impairments.pilots.repeats: 1}
    set_at: &pilots  # n = 512
      100: {link.P_max_db: -27.868}
      1000: {link.P_max_db: -21.796}
      10000: {link.P_max_db: -20.217}
      100000: {link.P_max_db: -20.022}
      1000000: {link.P_max_db: -20.002}
  fixed:
    label: Distributed, fixed surface
    set: {mode: distributed, link.budget: per_sample}
    set_at:  # n = 36,668
      100: {link.P_max_db: -45.655}
      1000: {link.P_max_db: -35.760}
      10000: {link.P_max_db: -26.690}
      100000: {link.P_max_db: -21.357}
      1000000: {link.P_max_db: -20.156}
  probing:
    label: distributed, probing
    ours: true
    set: {mode: distributed, ris: unit, link.budget: per_sample}
    set_at:  # n = 55,002
      100: {link.P_max_db: -47.412}
      1000: {link.P_max_db: -37.482}
      10000: {link.P_max_db: -28.129}
      100000: {link.P_max_db: -21.903}
      1000000: {link.P_max_db: -20.233}
  emulation:
    label: emulation, joint + task, pilots
    ours: true
    set: {mode: emulation, solver: joint, solver.objective: task, impairments.pilots.repeats: 1}
    set_at: *pilots
