# @package _global_
# A room of 10 m by 8 m at 3.5 GHz, with surfaces on its walls. A pose is [x, y, z, azimuth].
channel:
  _target_: airfc_lightning.GeometricChannel
  carrier_hz: 3.5e9
  bandwidth_hz: 2.0e7
  noise_figure_db: 7
  array: planar
  tx_pose: [2, 2, 1.5, 60]
  tx_poses: null  # one for each of link.transmitters; null is a circle round tx_pose
  rx_pose: [8, 2, 1.5, 120]
  surface_poses:
    - [5, 8, 2, -90]
    - [0, 6, 2, 0]
    - [10, 6, 2, 180]
    - [2, 8, 2.5, -90]
    - [8, 8, 1, -90]
  path_loss_exponent: 2.0
  correlation: 0.3
  K_db: 5
  gain_db: 0
  direct_db: null
  subcarriers: 1
  spacing_hz: 3.0e4
  delay_spread_s: 0
  prefix_s: null  # a fourteenth of a symbol

link:
  P_max_db: -10  # dBW
  noise_db: null  # from the bandwidth and the noise figure
