# @package _global_
# A small link on which every mode has the same depth, power and channel. See docs/first-figure.md.
defaults:
  - override /data: mnist_sample
  - override /solver: joint
  - override /hydra/launcher: stacked

network:
  mixer: true
link:
  N_tx: 8
  N_rx: 8
  budget: per_sample
ris:
  M: 64
channel:
  K_db: -.inf
  coherence: null
solver:
  objective: task
trainer:
  max_epochs: 3
