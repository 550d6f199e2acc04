title: Trained accuracy on Fashion-MNIST against K (M = 100, P = 10 dB)
set: {data: fashion_mnist}
x: channel.K_db
values: [-10, 0, 10, 30]
curves: [L1, L2, L5]
readings: [stated, redrawn, path_loss]
claims:
  - claim: L = 1 rises with K, then falls
    checks: [{rule: peaks, curves: [L1]}]
  - claim: A higher L is better
    checks:
      - {rule: above, curves: [L5, L2]}
      - {rule: above, curves: [L2, L1]}
