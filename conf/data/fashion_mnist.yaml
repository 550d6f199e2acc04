name: fashion_mnist
mirror: null
