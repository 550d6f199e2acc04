defaults:
  - command
  - _self_
  - budget: standard

output: ???
figures: [5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15, 16, 17, 18, 19, 20, 21, 22]
workers: null
data:
  root: null

# The paper states neither its teacher's scale nor a path loss. docs/reproduction.md says how each was fixed.
weight_energy: 93
teacher: {trainer.max_epochs: 10}

assumptions:
  - >-
    The paper gives no scale for its teacher. Errors are scaled to ‖W‖² = ${weight_energy}, chosen
    so that figure 5's 70.5 comes out. Neither it nor the 67.4 quoted for the same point is counted.
  - >-
    The paper gives no path loss, and verdicts are for none. Trained figures also show two other
    readings. The path loss of one was chosen on figure 12's 45%, which it does not count.
    Figure 10 also trains the phases at a higher rate, chosen on the validation set.
  - >-
    The paper gives no geometry and no optimiser. We spread the surfaces over ±60°, and train with
    Adam at 0.003 under a cosine decay.
  - Solid curves are the paper's methods. Dashed curves marked “Ours” are additions, and enter no verdict.

readings:
  stated: {label: As stated}
  redrawn: {label: Scatter redrawn each batch, set: {channel.coherence: 1}}
  path_loss: {label: Path loss of 39 dB, set: {channel.gain_db: -39}}
  fast_phases: {label: Phases at a rate of 0.02, set: {optimizer.surface_lr: 0.02}}

curves:
  # Emulation.
  unit: {label: "|v| = 1"}
  relaxed: {label: "|v| ≤ 1", set: {ris: relaxed}}
  digital: {label: Digital, y: teacher/accuracy}
  joint: {label: joint solver, ours: true, set: {solver: joint}}
  joint_L5: {label: "joint, L = 5", ours: true, set: {solver: joint, ris.L: 5}}
  task: {label: joint + task, ours: true, set: {solver: joint, solver.objective: task}}
  task_L5: {label: "joint + task, L = 5", ours: true, set: {solver: joint, solver.objective: task, ris.L: 5}}
  # Training.
  baseline_1: {label: Baseline 1, set: {ris: fixed}}
  baseline_2: {label: Baseline 2, set: {mode: distributed}}
  whitened: {label: "Baseline 2, whitened", ours: true, set: {mode: distributed, link.whiten: true}}
  # Both.
  L1: {label: L = 1}
  L2: {label: L = 2, set: {ris.L: 2}}
  L5: {label: L = 5, set: {ris.L: 5}}

hydra:
  output_subdir: null
  run:
    dir: .
  help:
    template: |
      Make the paper's figures 5 to 22, and judge each of its claims.

      Examples:
        airfc-reproduce output=paper
        airfc-reproduce output=paper budget=quick figures=[5,13]
        airfc-reproduce output=mine figures=[impairments,my_figure.yaml]

      budget is quick (minutes, bundled samples), standard (within an hour on two cores) or paper
      (200 epochs). Run the same command again to go on after a stop. Open report.html at the end.
      Other keys: workers, data.root, budget.seeds.
