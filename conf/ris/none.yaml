_target_: airfc_lightning.NoSurface
tunable: false
