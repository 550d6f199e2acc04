# @package _global_
# A street corner at 3.5 GHz: a mast, a receiver in the side street, and surfaces on the facades.
defaults:
  - geometric
  - _self_

channel:
  bandwidth_hz: 1.0e6
  tx_pose: [0, 0, 10, 0]
  rx_pose: [50, 25, 1.5, -90]
  surface_poses:
    - [55, -5, 8, 135]
    - [45, -10, 12, 90]
    - [60, 5, 6, 180]
    - [35, -10, 5, 90]
    - [60, -2, 18, 180]
  path_loss_exponent: 2.2
  correlation: 0.5
  K_db: 10

link:
  P_max_db: 10  # dBW
