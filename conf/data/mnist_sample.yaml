name: mnist_sample
