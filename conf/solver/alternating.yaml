_target_: airfc_lightning.AlternatingSolver
objective: weights
tolerance: 1.0e-4
max_iterations: 5000
restarts: 1
phase_steps: 1
