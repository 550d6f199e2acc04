# @package _global_
# A few seconds, offline: to see that a set-up runs.
defaults:
  - override /data: mnist_sample

trainer:
  max_epochs: 1
