# @package _global_
# A stacked intelligent metasurface of ris.L square layers. Lengths are in wavelengths.
defaults:
  - override /medium: cascade

channel:
  _target_: airfc_lightning.StackedChannel
  pitch: 0.5
  thickness: null  # 1.25 a layer
  fading: false  # The receiving array follows the last layer.
  K_db: 10  # These two are for the fading hop.
  gain_db: 0

ris:
  L: 4
  M: null  # 10×10 atoms a layer
