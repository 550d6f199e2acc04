title: Trained accuracy against elements, for several K (P = 10 dB)
x: ris.M
values: [10, 30, 50, 80]
curves: [rayleigh, K0, K10]
own_curves:
  rayleigh: {label: K = −∞ (Rayleigh), set: {channel.K_db: -.inf}}
  K0: {label: K = 0 dB, set: {channel.K_db: 0}}
  K10: {label: K = 10 dB}
readings: [stated, redrawn, path_loss]
claims:
  - claim: Rayleigh fading gives about 45% at M = 80
    checks: [{rule: equals, curves: [rayleigh], x: 80, value: 45}]
    fitted_in: [path_loss]
  - claim: A higher K is better
    checks:
      - {rule: above, curves: [K10, K0]}
      - {rule: above, curves: [K0, rayleigh]}
