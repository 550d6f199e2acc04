_target_: airfc_lightning.CoupledSurface
tunable: null  # wherever the mode knows the channel
beta: 0.2
alpha: 1.6
phi: 1.350884841043611  # 0.43π
