"""Measured errors agree with the closed form, however many values the receiver hears."""

import pytest
import torch

from airfc_lightning.solvers.objectives import Weighting
from airfc_lightning.solvers.scoring import MOST_FITTED_NOISES, measured_errors


@pytest.mark.parametrize("heard", [8, 16 * MOST_FITTED_NOISES])
def test_a_linear_link_gets_its_exact_errors(heard):
    shapes = (heard, 5), (2, 5, 4), (2, 3, heard), (2, 3, 4)
    channel, precoder, combiner, weight = (torch.randn(own, dtype=torch.cdouble) for own in shapes)
    weight_error, noise_error = measured_errors(
        lambda signal, noise: signal @ channel.mT + 0.5 * noise,
        Weighting(),
        precoder,
        combiner,
        weight,
    )
    missed = combiner @ channel @ precoder - weight
    torch.testing.assert_close(weight_error, missed.abs().square().sum((1, 2)))
    torch.testing.assert_close(noise_error, 0.25 * combiner.abs().square().sum((1, 2)))
