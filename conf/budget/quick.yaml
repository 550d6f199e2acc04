name: quick
note: "QUICK BUDGET: bundled sample, not for publication"
seeds: 2
data: {mnist: mnist_sample, fashion_mnist: fashion_mnist_sample}
trained: {trainer.max_epochs: 1}
emulation: {channel.coherence: null}
