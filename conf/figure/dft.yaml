# J. An et al., "Two-Dimensional Direction-of-Arrival Estimation Using Stacked Intelligent
# Metasurfaces", IEEE JSAC 2024. Each point is a solve.
title: A 4×4 two-dimensional DFT on a stack of 12×12 atoms a layer (no noise, scalar gain)
weight: {dft: [4, 4]}
set:
  channel: sim
  channel.pitch: 0.4444444444444444
  channel.thickness: 9
  link.transceiver: scalar
  link.noise_db: -.inf
x: ris.L
x_label: Layers L
values: [2, 3, 4, 6, 9]
set_at:
  2: {ris.M: 288}
  3: {ris.M: 432}
  4: {ris.M: 576}
  6: {ris.M: 864}
  9: {ris.M: 1296}
y: [solve/relative_error_db, link/loss_db]
curves: [early, settled]
own_curves:
  early: {label: 100 iterations, ours: true, set: {solver.max_iterations: 100}}
  settled: {label: default stop, ours: true}
published:
  - label: An et al. (2024), 100 steps
    y: solve/relative_error_db
    points: {6: -12.65, 9: -17.24}
