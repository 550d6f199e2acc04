_target_: airfc_lightning.RicianChannel
K_db: 10
gain_db: 0
direct_db: null
