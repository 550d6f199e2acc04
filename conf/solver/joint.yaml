_target_: airfc_lightning.JointSolver
objective: weights
tolerance: 2.0e-4
max_iterations: 5000
restarts: 1
