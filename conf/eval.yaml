defaults:
  - command
  - run
  - _self_
  - experiment: null

checkpoint: ???

hydra:
  help:
    template: |
      Test a saved run again. Its settings come from the checkpoint, except for those that you give.

      Examples:
        airfc-eval checkpoint=RUN/checkpoints/last.ckpt
        airfc-eval checkpoint=RUN/checkpoints/last.ckpt link.noise_db=10
        airfc-eval checkpoint=RUN/checkpoints/last.ckpt ris=quantized ris.bits=2
        airfc-eval -m checkpoint=RUN/checkpoints/last.ckpt link.P_max_db=-20,-10,0,10

      The keys are those of airfc-train.
