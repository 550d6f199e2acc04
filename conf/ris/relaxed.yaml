_target_: airfc_lightning.RelaxedSurface
tunable: true
