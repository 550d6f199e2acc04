title: Emulated accuracy on Fashion-MNIST against K (M = 100, P = 10 dB)
set: {mode: emulation, data: fashion_mnist}
x: channel.K_db
values: [-10, 10, 20, 30]
curves: [L1, L2, L5, digital, task, task_L5]
claims:
  - claim: A higher L is better
    checks:
      - {rule: above, curves: [L5, L2]}
      - {rule: above, curves: [L2, L1]}
  - claim: Accuracy falls with K
    checks: [{rule: falls, curves: [L1, L2, L5]}]
