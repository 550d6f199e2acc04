"""Media that declare nothing, and change what they do by overriding a method."""

import math

import numpy as np
import pytest
import torch
from support import close, gaussian, signal

from airfc_lightning import (
    AirLinear,
    AlternatingSolver,
    ArrayChannel,
    ComplexLinear,
    JointSolver,
    ParallelMedium,
    Pilots,
    UnitSurface,
    convert,
    solve,
)
from airfc_lightning.errors import InputError

H1, H2, WEIGHT = gaussian(8, 4), gaussian(4, 8), gaussian(4, 4)
MIXING, QUICK = signal(4, 4, seed=3), JointSolver(max_iterations=30)


class Clips(ParallelMedium):
    def forward(self, signal):
        return super().forward(signal / (signal.abs() / 0.3).clamp(min=1))


class OwnTruth(ParallelMedium):
    def true_matrix(self):
        matrix = super().true_matrix()
        return MIXING.to(matrix) @ matrix


class OwnEstimate(ParallelMedium):
    def matrix(self):
        matrix = self.estimate.matrix(self.reflection())
        return MIXING.to(matrix) @ matrix


class OwnBoth(OwnTruth, OwnEstimate):
    pass


def parts_of(found):
    tensors = found.precoder, found.combiner, found.reflection
    return (own[0].resolve_conj().numpy() for own in tensors)


def test_solve_reports_the_true_error_of_a_medium_that_clips():
    found = solve(WEIGHT, Clips(ArrayChannel(H1, H2)), noise_db=-60, solver=QUICK)
    (f1, f2, v), inputs = parts_of(found), gaussian(100_000, 4)
    sent = inputs @ f1.T
    outputs = sent / np.maximum(1, abs(sent) / 0.3) @ (f2 @ (H2 * v) @ H1).T
    error = (abs(outputs - inputs @ WEIGHT.T) ** 2).sum(1).mean()
    assert error > 5 and found.sum_error.item() == pytest.approx(error, rel=0.02)
    assert not found.shannon_limit.numel()


def test_a_forward_that_changes_nothing_is_measured_to_the_closed_form():
    class Same(ParallelMedium):
        def forward(self, signal):
            return super().forward(signal)

    options = {"solver": QUICK, "covariance": WEIGHT @ WEIGHT.conj().T}
    media = Same(ArrayChannel(H1, H2)), ParallelMedium(ArrayChannel(H1, H2))
    measured, exact = (solve(WEIGHT, medium, **options) for medium in media)
    close(measured.weight_error, exact.weight_error, 1e-9)
    close(measured.noise_error, exact.noise_error, 1e-9)


@pytest.mark.parametrize("kind", [OwnTruth, OwnEstimate, OwnBoth])
def test_true_matrix_governs_what_is_sent_and_matrix_what_is_predicted_and_solved(kind):
    medium, inputs = kind(ArrayChannel(H1, H2)), signal(3, 4)
    close(medium(inputs), inputs @ medium.true_matrix().mT)
    close(medium.reverse(inputs), inputs @ medium.true_matrix())
    close(medium.predict(inputs), inputs @ medium.matrix().mT)

    found = solve(WEIGHT, medium, noise_db=0, solver=QUICK)
    f1, f2, v = parts_of(found)
    for mixes, reported in (
        (issubclass(kind, OwnTruth), found.sum_error.item()),
        (issubclass(kind, OwnEstimate), found.histories[0].costs[-1]),
    ):
        matrix = (MIXING.numpy() if mixes else np.eye(4)) @ (H2 * v) @ H1
        error = (abs(f2 @ matrix @ f1 - WEIGHT) ** 2).sum() + (abs(f2) ** 2).sum()
        assert reported == pytest.approx(error, rel=1e-5)


@pytest.mark.parametrize("fold", [True, False])
def test_a_converted_layer_over_such_a_medium_computes_the_digital_one(fold):
    digital, inputs = ComplexLinear(4, 4), signal(64, 4)
    layer = convert(digital, OwnBoth(ArrayChannel(H1, H2)), inputs, noise_db=-math.inf, fold=fold)
    for training in (True, False):
        close(layer.train(training)(inputs), digital(inputs), 1e-3)


def test_probes_and_pilots_cross_a_true_matrix_that_is_linear_in_v():
    medium, turns = OwnTruth(ArrayChannel(H1, H2)), torch.ones(2, 8)
    AirLinear(4, 4, medium, distributed=True)
    close(medium.send_turned(signal(2, 4), turns), 1j * medium(signal(2, 4)))
    sounded = OwnTruth(ArrayChannel(H1, H2), UnitSurface(), [Pilots(1, 0, -math.inf)])
    close(sounded.matrix(), sounded.true_matrix(), 1e-4)


def test_what_would_go_round_such_a_method_is_refused():
    class Squares(ParallelMedium):
        def true_matrix(self):
            return self.truth.matrix(self.reflection() ** 2)

    class ReadsItsSetting(ParallelMedium):
        def matrix(self):
            return self.estimate.matrix(torch.exp(2j * self.setting))

    channel = ArrayChannel(H1, H2)
    with pytest.raises(InputError, match="linear in v, which Squares"):
        AirLinear(4, 4, Squares(channel), distributed=True)
    with pytest.raises(InputError, match=r"ReadsItsSetting\.matrix reads the setting"):
        solve(WEIGHT, ReadsItsSetting(channel))
    with pytest.raises(InputError, match=r"OwnEstimate.*JointSolver"):
        solve(WEIGHT, OwnEstimate(channel), solver=AlternatingSolver())
