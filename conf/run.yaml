# What training and testing add to the link. docs/configuration.md explains each key.
defaults:
  - link
  - _self_
  - data: auto
  - ris: unit
  - medium: parallel
  - channel: rician
  - solver: alternating
  - logger: csv
  - callbacks: null
  - mode: centralized
  - override /hydra/sweeper: airfc

teacher: null
resume: null
threads: null
monitor: null
callbacks: {}

data:
  _target_: null
  root: null
  batch_size: 32

module:
  _target_: null

logger:
  _target_: null

network:
  _target_: null
  layers: ["*"]
  exclude: []
  mixer: null
  middle: true
  fine_tune: link

channel:
  coherence: null

link:
  budget: per_batch
  whiten: false

optimizer:
  _target_: torch.optim.Adam
  lr: 0.003
  surface_lr: null
  schedule: cosine
  decay_epochs: null

adaptive:
  power_range_db: null
  pool: 32

coded:
  gap_db: 0

test:
  draws: 1
  redraw: [noise]

energy:
  amplifier_efficiency: 0.5
  conversion_j: 1.15e-11
  multiplication_j: 4.6e-12
  element_w: 0.005

penalty:
  power: 100
  surface: 100

trainer:
  max_epochs: 10
  accelerator: auto
  devices: 1
  precision: 32-true
  limit_train_batches: null
  limit_val_batches: null
  limit_test_batches: null
