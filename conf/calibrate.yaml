# docs/calibration.md explains each key.
defaults:
  - command
  - _self_

output: ???
seed: 0

# To fit a twin.
measurements: null
v_path: null
v_key: null  # v
h_key: null  # H
v_axes: null
h_axes: null
v_unit: null
coupling: null  # true
held_back: null  # 0.1

# To write the patterns to measure.
patterns: null
elements: null
bits: null

hydra:
  output_subdir: null
  run:
    dir: .
  sweep:
    dir: .
    subdir: .
  help:
    template: |
      Fit a twin of your surface to measurements, and write it as a channel file.

      Examples:
        airfc-calibrate patterns=600 elements=48 output=patterns.npz
        airfc-calibrate measurements=measured.npz output=twin.npz
        airfc-calibrate measurements=lab.mat h_key=S21 v_path=patterns.npz output=twin.npz

      measurements    a file with the patterns v [n, M] and the channels H [n, N_rx, N_tx]
      v_key, h_key    their names, if they have others
      v_axes, h_axes  their axes: n measurement, m element, r receive, t transmit
      v_path          another file that holds v
      v_unit          radians, degrees or coefficients, if v is real
      coupling        false keeps the model without coupling, even if it is worse
      held_back       the share of the patterns that judges the fit; 0.1 by default
      patterns        write this many random patterns for `elements` elements, with `bits` each
      seed            chooses the patterns that are written, or held back
      output          an .npz or .mat file
