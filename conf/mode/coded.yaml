# @package _global_
defaults:
  - override /solver: joint

mode: coded
channel:
  coherence: 10
solver:
  objective: task
