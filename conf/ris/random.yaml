_target_: airfc_lightning.RandomSurface
tunable: false
