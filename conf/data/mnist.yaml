name: mnist
mirror: null
