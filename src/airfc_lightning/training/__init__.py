"""LightningModules, callbacks and checkpoints, for one run or a stack of them."""
