title: What probing wins (M = 256, Rayleigh, P = −30 dB a sample)
set:
  data: mnist_sample
  trainer.max_epochs: 6
  ris.M: 256
  channel.K_db: -.inf
  link.P_max_db: -30
  link.budget: per_sample
x: link.N_tx
x_label: Antennas at each end
values: [4, 8, 16]
set_at:
  4: {link.N_rx: 4}
  8: {link.N_rx: 8}
  16: {link.N_rx: 16}
curves: [centralized, probing, fixed]
own_curves:
  centralized: {label: "Centralized, perfect knowledge", set: {optimizer.surface_lr: 0.05}}
  probing: {label: "distributed, probing", ours: true, set: {mode: distributed, ris: unit}}
  fixed: {label: "Distributed, fixed surface", set: {mode: distributed}}
