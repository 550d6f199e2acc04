# @package _global_
channel:
  _target_: airfc_lightning.FileChannel
  path: ???
  h2_path: null  # in path
  hd_path: null
  index: 0
  h1_key: H1
  h2_key: H2
  hd_key: Hd
  coupling_key: G  # the surface's mutual coupling, M×M; the default may be absent
  coupling: true  # false ignores it
  h1_axes: null  # a letter for each axis, such as smt; null takes the one layout that fits
  h2_axes: null
  hd_axes: null
  subcarrier: null  # of an axis f: a number, a list, or all
  delay_key: null  # the delays of an axis p, in seconds; or a list, with a name for each matrix
  subcarriers: 1  # on which those paths are sampled
  spacing_hz: null
  prefix_s: null  # a fourteenth of a symbol
  conjugate: []
  realisation_axis: null
  skip_dead: false
  gain_db: 0
  bandwidth_hz: null

ris:
  M: null  # the file sets it
