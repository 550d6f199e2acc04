"""Parts that users wrote before media could probe or amplify keep their own names and behaviour."""

from dataclasses import dataclass
from types import SimpleNamespace

import pytest
import torch
from torch import nn

from airfc_lightning import (
    ActiveSurface,
    AirLinear,
    JointSolver,
    Medium,
    ParallelMedium,
    RicianChannel,
    UnitSurface,
    convert,
)
from airfc_lightning.errors import InputError
from airfc_lightning.runs.link_building import _build_black_box


class Bench(Medium):
    def __init__(self, elements=3):
        super().__init__(3, 3)
        self.elements = elements
        self.register_buffer("phases", torch.arange(3.0))
        self.setting = nn.Parameter(torch.ones(3), requires_grad=False)
        self.stage_sizes, self.amplifies = (3,), True

    def set_phases(self, phases):
        raise AssertionError("Only its owner calls this.")

    apply_setting = set_phases

    def forward(self, signal):
        return signal * torch.polar(self.setting, self.phases)

    reverse = forward


def step(layer):
    layer(torch.ones(4, 3)).abs().sum().backward()
    return layer


def test_a_black_box_may_use_any_everyday_name():
    assert step(AirLinear(3, 3, Bench(), distributed=True)).precoder.weight.grad.any()


def test_a_run_leaves_such_a_box_its_own_elements():
    medium = SimpleNamespace(target=f"{__name__}.Bench", options={})
    settings = SimpleNamespace(ris=SimpleNamespace(M=100), medium=medium)
    assert _build_black_box(settings, {}, probes=False).elements == 3


@pytest.mark.parametrize(
    "make", [Bench, lambda: ParallelMedium(RicianChannel(3, 3, 4), UnitSurface(tunable=False))]
)
def test_unfreezing_a_model_does_not_start_probing_a_fixed_surface(make):
    layer = step(AirLinear(3, 3, make(), distributed=True).requires_grad_(True))
    assert layer.medium.setting.grad is None
    assert layer.power.training_uses == 2 * 4


def test_a_solver_may_wrap_its_call():
    problems = []

    @dataclass(frozen=True, kw_only=True)
    class Watched(JointSolver):
        def __call__(self, problem):
            problems.append(problem)
            return super().__call__(problem)

    solver = Watched(max_iterations=1)
    convert(nn.Linear(4, 3), RicianChannel(3, 3, 4), torch.eye(4), solver=solver)
    assert len(problems) == 1


def test_amplifying_stages_do_not_skip_a_forward_in_silence():
    class Clipping(ParallelMedium):
        def forward(self, signal):
            return super().forward(signal.sgn())

    with pytest.raises(InputError, match="Clipping"):
        AirLinear(3, 3, Clipping(RicianChannel(3, 3, 4), ActiveSurface()))
