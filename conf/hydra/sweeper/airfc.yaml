_target_: hydra_plugins.airfc.sweeper.SummarisingSweeper
params: null
