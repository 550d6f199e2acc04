# @package _global_
defaults:
  - override /data: fashion_mnist_sample

module:
  _target_: autoencoder.Autoencoder
  symbols: 16

monitor: test/psnr

link:
  budget: per_sample

# Rich scattering: a strong line of sight would leave about one mode for the 16 symbols.
channel:
  K_db: -10

trainer:
  max_epochs: 5

threads: 1
