# The link, as every command describes it. docs/configuration.md explains each key.
seed: 0

ris:
  L: 1
  M: 100

link:
  P_max_db: 10
  noise_db: 0
  P_max_dbm: null  # x sets P_max_db to x − 30
  noise_dbm: null
  N_tx: null
  N_rx: null
  transceiver: full
  uses: 1
  transmitters: 1

# Each is off at the strength given here.
impairments:
  estimation:
    _target_: airfc_lightning.EstimationError
    error_db: -.inf
  pilots:
    _target_: airfc_lightning.Pilots
    repeats: 0
    power_db: null
  ageing:
    _target_: airfc_lightning.Ageing
    doppler_hz: 0
    interval_s: 0.001
  phase_error:
    _target_: airfc_lightning.PhaseError
    std_deg: 0
  dead_elements:
    _target_: airfc_lightning.DeadElements
    fraction: 0
  sync:
    _target_: airfc_lightning.SyncError
    std_deg: 0
  silence:
    _target_: airfc_lightning.Silence
    transmitters: []
    probability: 0
  mismatch:
    _target_: airfc_lightning.ReciprocityMismatch
    std_db: 0
    std_deg: 0
  dac:
    _target_: airfc_lightning.DAC
    bits: null
  amplifier:
    _target_: airfc_lightning.Amplifier
    backoff_db: .inf
    smoothness: 2
    path: null
  adc:
    _target_: airfc_lightning.ADC
    bits: null
