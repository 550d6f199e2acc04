name: wandb
project: airfc-lightning
entity: null
group: null
offline: false
