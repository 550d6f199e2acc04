title: Accuracy against each impairment (L = 5, M = 100, K = 10 dB, P = −5 dB)
panels:
  - title: Estimation error
    set: &link {ris.L: 5, network.mixer: true, trainer.max_epochs: 2, link.P_max_db: -5}
    x: impairments.estimation.error_db
    x_label: Error relative to each hop (dB)
    values: [-.inf, -30, -20, -10]
    curves: [centralized, distributed, emulated]
    own_curves: &modes
      centralized: {label: Centralized, set: {link.budget: per_sample}}
      distributed: {label: Distributed, set: {mode: distributed, link.budget: per_sample}}
      emulated: {label: "Emulation (joint, task)", set: {mode: emulation, solver: joint, solver.objective: task}}
  - title: Ageing, with 1 ms a batch
    set: *link
    x: impairments.ageing.doppler_hz
    x_label: Doppler frequency (Hz)
    values: [0, 1, 3, 10]
    curves: [centralized, distributed, emulated]
    own_curves: *modes
  - title: Phase error
    set: *link
    x: impairments.phase_error.std_deg
    x_label: Standard deviation (degrees)
    values: [0, 15, 45]
    curves: [centralized, distributed, emulated]
    own_curves: *modes
  - title: Dead elements
    set: *link
    x: impairments.dead_elements.fraction
    x_label: Fraction of the elements
    values: [0, 0.1, 0.3]
    curves: [centralized, distributed, emulated]
    own_curves: *modes
  - title: Feedback mismatch
    set: *link
    x: impairments.mismatch.std_deg
    x_label: Phase error of a chain (degrees)
    values: [0, 10, 30, 90]
    curves: [distributed]
    own_curves: *modes
  - title: Quantised phases
    set: {<<: *link, ris: quantized}
    x: ris.bits
    x_label: Bits an element
    values: [1, 2, 4]
    curves: [centralized, distributed, emulated]
    own_curves: *modes
