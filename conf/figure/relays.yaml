# gain_db is for the whole cascade, so it is -30 dB times the hops. A relay's budget is the link's P
# unless it is given one, so P is the total over the transmitter and the relays.
title: Trained through relays (30 dB lost on each hop, a total power of 30 dB)
set:
  data: mnist_sample
  trainer.max_epochs: 2
  ris: active
  medium: cascade
  link.budget: per_sample
  channel.K_db: 0
x: ris.L
x_label: Relays, of 50 elements each
values: [1, 2, 3, 4]
set_at:
  1: {ris.M: 50, channel.gain_db: -60, link.P_max_db: 26.9897}
  2: {ris.M: 100, channel.gain_db: -90, link.P_max_db: 25.2288}
  3: {ris.M: 150, channel.gain_db: -120, link.P_max_db: 23.9794}
  4: {ris.M: 200, channel.gain_db: -150, link.P_max_db: 23.0103}
curves: [centralized, distributed, passive]
own_curves:
  centralized: {label: "Relays, centralized"}
  distributed: {label: "Fixed relays, distributed", set: {mode: distributed, link.whiten: true}}
  passive: {label: "Passive, centralized", set: {ris: unit, link.P_max_db: 30}}
