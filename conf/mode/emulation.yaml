# @package _global_
mode: emulation
channel:
  coherence: 10
