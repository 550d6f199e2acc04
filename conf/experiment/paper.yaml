# @package _global_
# The paper's length of training, on the full data.
defaults:
  - override /data: mnist

trainer:
  max_epochs: 200
