# @package _global_
defaults:
  - override /ris: fixed

mode: distributed
