# @package _global_
defaults:
  - override /data: mnist_sample

module:
  _target_: sensors.SensorClassifier
  sensors: ${link.transmitters}
  symbols: 16

link:
  transmitters: 4
  N_tx: 16
  N_rx: 8
  P_max_db: -15
  budget: per_sample

ris:
  M: 64

channel:
  K_db: 0
  direct_db: 0

data:
  batch_size: 125

optimizer:
  lr: 0.01
  surface_lr: 0.1

trainer:
  max_epochs: 5

threads: 1
