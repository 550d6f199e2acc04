_target_: airfc_lightning.QuantizedSurface
tunable: null  # wherever the mode knows the channel
bits: 1
