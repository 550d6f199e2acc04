# @package _global_
channel:
  _target_: airfc_lightning.FileChannel
  path: ???
  index: 0
  h1_key: H1
  h2_key: H2
  hd_key: Hd
  realisation_axis: null
  skip_dead: false
  gain_db: 0

ris:
  M: null  # the file sets it
