defaults:
  - command
  - link
  - _self_
  - ris: unit
  - medium: parallel
  - channel: rician
  - solver: joint

weight: ???
weight_key: null
weight_transpose: false  # The file holds [N_in, N_out].
weight_pairs: false  # The last axis holds real and imaginary parts.
output: ???
realisations: null
activations: null
sensitivity: null

hydra:
  output_subdir: null
  run:
    dir: .
  sweep:
    dir: .
    subdir: .
  help:
    template: |
      Fit a link to your weight matrix, and write the precoder, combiner and surface settings.

      Examples:
        airfc-solve weight=W.npy output=link.npz
        airfc-solve weight=W.csv output=link.mat ris=quantized ris.bits=1 realisations=10
        airfc-solve weight=model.pt weight_key=fc.weight output=link.npz \
            channel=file channel.path=room.mat link.P_max_db=-10 link.noise_db=-137

      weight is a .npy, .npz, .mat, .h5, .csv, .pt or .safetensors file; output is .npz or .mat.
      ris, medium, channel, link and solver are as in airfc-train. --cfg job prints every key.
