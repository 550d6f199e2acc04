_target_: airfc_lightning.ActiveSurface
tunable: null  # wherever the mode knows the channel
power_db: null  # of each stage; as the link's
noise_db: null  # at each element; as the link's
