"""A stage's gain sets its balance with a direct path, so a solve must count on the real one."""

import torch
from torch import nn

from airfc_lightning import (
    ActiveSurface,
    JointSolver,
    ParallelMedium,
    RicianChannel,
    convert,
    retune,
)


@torch.no_grad()
def test_retuning_keeps_a_tuned_function_through_a_noisy_stage_and_a_direct_path():
    torch.manual_seed(0)
    inputs, layer = torch.randn(256, 6) + 0.5, nn.Linear(6, 3)
    channel = RicianChannel(3, 3, 8, k_db=0, gain_db=-30, direct_db=15)
    medium = ParallelMedium(channel, ActiveSurface(power_db=30, noise_db=10))
    air = convert(layer, medium, inputs, power_db=20, solver=JointSolver(max_iterations=8)).eval()
    air.combiners.mul_(1.05)
    learnt = air.fold().matrix
    assert (retune(air).fold().matrix - learnt).norm() < 0.01 * learnt.norm()
