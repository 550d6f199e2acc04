# docs/plots.md explains each key.
defaults:
  - command
  - _self_

sweep: ???
x: null
y: null
lines: null
output: plot.pdf

hydra:
  output_subdir: null
  run:
    dir: .
  sweep:
    dir: .
    subdir: .
  help:
    template: |
      Draw finished runs as a figure for a paper, with 95% intervals, and write its points as CSV.

      Examples:
        airfc-plot sweep=power
        airfc-plot sweep=power x=link/snr_db y=test/accuracy lines=mode output=snr.pdf
        airfc-plot sweep=power,baseline x=ris.M lines=mode,ris output=elements.svg

      sweep   folders of sweeps or of single runs
      x, y    a setting (ris.M), a config group (mode) or a metric (link/snr_db)
      lines   keys that each get a line for every value; by default, all else that varies
      output  a .pdf, .svg or .png file; the points go beside it, as .csv
