import math

import numpy as np
import pytest
import torch
from support import close

from airfc_lightning import (
    CascadeMedium,
    DirectMedium,
    GeometricChannel,
    ParallelMedium,
    RicianChannel,
    UnitSurface,
)
from airfc_lightning.errors import InputError

FIXED = UnitSurface(tunable=False)
WAVELENGTH = 299_792_458 / 3e9


def draws(medium, count, pick=lambda medium: medium.truth.hops[0]):
    found = []
    for index in range(count):
        medium.redraw(index)
        found.append(pick(medium).detach().numpy().copy())
    return np.array(found)


def rank(medium, tolerance=1e-5):
    values = torch.linalg.svdvals(medium.matrix().detach())
    return int((values > tolerance * values[0]).sum())


@pytest.mark.parametrize("k_db", [-math.inf, -5, 0, 10, math.inf])
def test_power_and_rician_factor_match_theory(k_db):
    hops = draws(ParallelMedium(RicianChannel(6, 5, 20, 2, k_db=k_db)), 400)
    assert np.mean(abs(hops) ** 2) == pytest.approx(1, abs=0.02)
    assert np.mean(abs(hops.mean(0)) ** 2) == pytest.approx(1 / (1 + 10 ** (-k_db / 10)), abs=0.02)


@pytest.mark.parametrize(
    ("kind", "paths"), [(ParallelMedium, 12), (CascadeMedium, 4**3), (DirectMedium, 1)]
)
def test_gain_scales_the_whole_channel(kind, paths):
    medium = kind(RicianChannel(6, 5, 12, 3, k_db=-math.inf, gain_db=-20))
    power = np.mean(abs(draws(medium, 600, kind.matrix)) ** 2)
    assert power == pytest.approx(0.01 * paths, rel=0.08)


@pytest.mark.parametrize("surfaces", [1, 2, 5])
def test_pure_line_of_sight_has_rank_l(surfaces):
    assert rank(ParallelMedium(RicianChannel(16, 12, 101, surfaces, k_db=math.inf))) == surfaces


def test_the_first_surfaces_take_the_remainder():
    assert RicianChannel(2, 2, 103, 5).surface_sizes == (21, 21, 21, 20, 20)


def test_each_surface_lies_in_the_middle_half_of_its_sector():
    for seed in range(10):
        hop = ParallelMedium(RicianChannel(2, 2, 4, 4, k_db=math.inf, seed=seed)).truth.hops[0]
        degrees = np.degrees(np.arcsin((hop[:, 1] / hop[:, 0]).angle().numpy() / np.pi))
        assert (abs(degrees - [-45, -15, 15, 45]) <= 7.5 + 1e-3).all()


@pytest.mark.parametrize(
    ("kind", "surfaces", "gain"), [(ParallelMedium, 1, 30), (CascadeMedium, 3, 1000)]
)
def test_phases_from_geometry_add_all_elements_in_phase(kind, surfaces, gain):
    medium = kind(RicianChannel(4, 3, 30, surfaces, k_db=math.inf), FIXED)
    close(medium.matrix().abs(), np.full((3, 4), gain), 1e-4)


def scene(antennas=1, elements=1, distance=50.0, **options):
    poses = {
        "tx_pose": (0, 0, 0, 0),
        "rx_pose": (distance, 0, 0, 180),
        "surface_poses": [(distance / 2, distance / 2, 0, -90)],
    }
    return GeometricChannel(
        antennas, antennas, elements, carrier_hz=3e9, **({"k_db": math.inf} | poses | options)
    )


def test_free_space_follows_friis():
    found = complex(DirectMedium(scene()).matrix())
    expected = WAVELENGTH / (4 * math.pi * 50) * np.exp(-2j * np.pi * 50 / WAVELENGTH)
    assert found == pytest.approx(expected, rel=1e-5)
    lossy = DirectMedium(scene(path_loss_exponent=3)).sound()
    assert lossy == pytest.approx(abs(expected) ** 2 / 50, rel=1e-4)


@pytest.mark.parametrize("elements", [1, 16, 100])
def test_an_aligned_surface_gains_m_squared(elements):
    one_hop = (WAVELENGTH / (4 * math.pi * 50 / math.sqrt(2))) ** 2
    found = ParallelMedium(scene(elements=elements), FIXED).sound()
    assert found == pytest.approx(elements**2 * one_hop**2, rel=1e-3)


def test_the_far_field_has_rank_one_and_the_near_field_full_rank():
    assert rank(DirectMedium(scene(16, distance=1e4, array="linear")), 1e-2) == 1
    # At Rayleigh's spacing, aperture² / (λ · distance) modes are usable.
    aperture = 16 * WAVELENGTH / 2
    near = DirectMedium(scene(16, distance=aperture**2 / WAVELENGTH / 6, array="linear"))
    assert 5 <= rank(near, 0.5) <= 7
    assert rank(DirectMedium(scene(4, distance=0.15, array="linear")), 1e-2) == 4


def test_scatter_has_the_stated_correlation_and_power():
    medium = DirectMedium(scene(4, k_db=-math.inf, correlation=0.6, array="linear"))
    found = draws(medium, 1500, DirectMedium.matrix) / (WAVELENGTH / (4 * math.pi * 50))
    expected = 0.6 ** abs(np.subtract.outer(range(4), range(4)))
    close(np.einsum("sat,sbt->ab", found, found.conj()) / 6000, expected, 0.06)
    close(np.einsum("sra,srb->ab", found, found.conj()) / 6000, expected, 0.06)


def test_noise_is_ktbf():
    assert scene(bandwidth_hz=1e6, noise_figure_db=7).noise_db == pytest.approx(-204 + 67, abs=0.05)


def test_oversized_and_impossible_channels_are_refused():
    with pytest.raises(InputError, match="limit"):
        CascadeMedium(RicianChannel(4, 4, 100_000, 2))
    with pytest.raises(InputError, match="wavelength"):
        DirectMedium(scene(distance=0.0))
