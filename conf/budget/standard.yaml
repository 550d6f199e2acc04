name: standard
note: "Standard budget: full data, 2 epochs or 3 channels a seed"
seeds: 3
data: {}
trained: {trainer.max_epochs: 2}
emulation: {channel.coherence: 105}
