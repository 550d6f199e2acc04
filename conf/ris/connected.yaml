_target_: airfc_lightning.ConnectedSurface
tunable: null  # wherever the mode knows the channel
group: null  # a whole surface
