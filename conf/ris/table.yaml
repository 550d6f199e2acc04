_target_: airfc_lightning.TableSurface
tunable: null  # wherever the mode knows the channel
path: ???
discrete: false
magnitude_unit: null  # db or linear, if the table does not say
phase_unit: null  # deg or rad
