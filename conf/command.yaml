# How Hydra behaves in every command.
defaults:
  - _self_
  - override /hydra/hydra_logging: none
  - override /hydra/job_logging: none

hydra:
  # AIRFC_RUN_ID is random, so commands that start in the same second get their own folders.
  run:
    dir: outputs/${now:%Y-%m-%d}/${now:%H-%M-%S}-${oc.env:AIRFC_RUN_ID,0}
  sweep:
    dir: multirun/${now:%Y-%m-%d}/${now:%H-%M-%S}-${oc.env:AIRFC_RUN_ID,0}
