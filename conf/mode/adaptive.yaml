# @package _global_
defaults:
  - override /solver: joint

mode: adaptive
channel:
  coherence: 10
link:
  budget: per_sample
solver:
  max_iterations: 30
