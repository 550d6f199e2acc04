name: paper
note: "Paper budget: 200 epochs, or a channel for each test batch"
seeds: 3
data: {}
trained: {trainer.max_epochs: 200}
emulation: {channel.coherence: 1}
