name: fashion_mnist_sample
