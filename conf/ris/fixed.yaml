_target_: airfc_lightning.UnitSurface
tunable: false
