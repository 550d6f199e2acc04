_target_: hydra_plugins.airfc.launcher.StackedLauncher
n_jobs: -1  # worker processes; -1 is one a GPU, or without any one a core
max_stack: 32  # jobs in one vectorised fit
