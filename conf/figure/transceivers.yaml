title: Accuracy against elements, for each transceiver (K = 0 dB, P = 10 dB)
panels:
  - title: Emulated (joint solver, task)
    set: {trainer.max_epochs: 2, network.mixer: true, mode: emulation, solver: joint, solver.objective: task, channel.K_db: 0}
    x: ris.M
    x_label: &elements Surface elements M
    values: &sizes [100, 400, 1600, 4800]
    curves: [full, diagonal, scalar]
    own_curves: &kinds
      full: {label: Full}
      diagonal: {label: Diagonal, set: {link.transceiver: diagonal}}
      scalar: {label: Scalar, set: {link.transceiver: scalar}}
  - title: Trained (centralized)
    set: {trainer.max_epochs: 2, channel.K_db: 0, link.budget: per_sample, optimizer.surface_lr: 0.05}
    x: ris.M
    x_label: *elements
    values: *sizes
    curves: [full, diagonal, scalar]
    own_curves: *kinds
