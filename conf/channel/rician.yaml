_target_: airfc_lightning.RicianChannel
K_db: 10
gain_db: 0
direct_db: null
subcarriers: 1
spacing_hz: 3.0e4
delay_spread_s: 0
prefix_s: null  # a fourteenth of a symbol
