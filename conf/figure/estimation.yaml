title: When distributed training overtakes (K = −10 dB, M = 50, P = −20 dB)
set: {channel.K_db: -10, ris.M: 50, link.P_max_db: -20}
x: impairments.estimation.error_db
x_label: Estimation error relative to each hop (dB)
values: [-.inf, -20, -15, -10, -5]
curves: [centralized, distributed]
own_curves:
  centralized: {label: Centralized}
  distributed: {label: Distributed, set: {mode: distributed}}
