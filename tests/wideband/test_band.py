"""Frequency-selective channels, against closed forms and a simulation in time."""

import math

import numpy as np
import pytest
import torch

from airfc_lightning import GeometricChannel, ParallelMedium, RicianChannel
from airfc_lightning.channels.geometric import SPEED_OF_LIGHT
from airfc_lightning.errors import InputError

ROOM = {
    "tx_pose": (0, 0, 1, 0),
    "rx_pose": (30, 0, 1, 180),
    "surface_poses": [(15, 20, 2, -90)],
    "carrier_hz": 3.5e9,
}


@pytest.mark.parametrize("spread_s", [20e-9, 300e-9])
def test_scatter_has_the_correlation_of_an_exponential_profile(spread_s):
    channel = RicianChannel(
        40, 1, 500, k_db=-math.inf, subcarriers=16, spacing_hz=120e3, delay_spread_s=spread_s
    )
    hop = ParallelMedium(channel).truth.hops[0].flatten(1).numpy()
    measured = (hop * hop[0].conj()).mean(1)
    expected = 1 / (1 + 2j * np.pi * 120e3 * np.arange(16) * spread_s)
    assert abs(measured) == pytest.approx(abs(expected), abs=0.03)
    # The first tap has no delay, where the profile's first stretch has an eighth of the spread.
    assert (measured.imag[1:] < 0).all()
    assert (abs(hop) ** 2).mean(1) == pytest.approx(np.ones(16), abs=0.03)


def test_without_a_delay_spread_every_subcarrier_is_the_narrowband_channel():
    wide, narrow = (ParallelMedium(RicianChannel(2, 3, 8, subcarriers=f)) for f in (5, 1))
    torch.testing.assert_close(wide.matrix(), narrow.matrix().expand(5, -1, -1))


def test_a_geometric_line_of_sight_turns_with_its_true_delay():
    options = ROOM | {"k_db": math.inf, "direct_db": 0, "spacing_hz": 120e3}
    wide, narrow = (GeometricChannel(2, 2, 4, subcarriers=f, **options) for f in (8, 1))
    distance = torch.cdist(wide.positions["rx"], wide.positions["tx"]).numpy()
    frequency = 3.5e9 + 120e3 * (np.arange(8) - 4)[:, None, None]
    friis = wide.wavelength / (4 * np.pi * distance)
    expected = friis * np.exp(-2j * np.pi * frequency * distance / SPEED_OF_LIGHT)
    np.testing.assert_allclose(ParallelMedium(wide).truth.direct, expected, rtol=1e-4)
    assert wide.noise_db == pytest.approx(narrow.noise_db + 10 * math.log10(120e3 / 1e6))


def test_the_medium_carries_what_ofdm_does_in_time():
    # A spread of one sample puts the taps a quarter of a sample apart.
    count, spacing_hz, fine = 64, 30e3, 4
    channel = RicianChannel(
        2,
        2,
        3,
        subcarriers=count,
        delay_spread_s=1 / (count * spacing_hz),
        prefix_s=25 / (count * spacing_hz),
    )
    medium = ParallelMedium(channel).double()
    rng = np.random.default_rng(0)
    offsets, length, prefix = np.arange(count) - count // 2, fine * count, fine * 25
    taps = [rng.normal(size=(40, *shape, 2)) @ [1, 1j] for shape in ((3, 2), (2, 3))]
    delays = channel.ofdm_band.tap_delays(1 / (count * spacing_hz))[:40]
    turns = channel.ofdm_band.turns(delays)
    medium.true_channel.write([torch.tensordot(turns, torch.tensor(own), 1) for own in taps])

    symbols = rng.normal(size=(count, 2, 2)) @ [1, 1j]
    grid = np.zeros((length, 2), complex)
    grid[offsets] = symbols
    wave = np.fft.ifft(grid, axis=0)
    wave = np.concatenate([wave[-prefix:], wave])
    for hop, gains in zip(taps, (medium.reflection().detach().numpy(), 1), strict=True):
        wave = gains * sum(
            np.pad(wave, ((k, 0), (0, 0)))[: len(wave)] @ hop[k].T for k in range(40)
        )
    expected = np.fft.fft(wave[prefix:], axis=0)[offsets]
    np.testing.assert_allclose(medium(torch.tensor(symbols)).detach(), expected, atol=1e-8)


def test_echoes_beyond_the_prefix_draw_a_warning(warnings_logged):
    ParallelMedium(RicianChannel(1, 1, 4, subcarriers=8, delay_spread_s=300e-9))
    ParallelMedium(GeometricChannel(1, 1, 4, subcarriers=8, prefix_s=20e-9, **ROOM))
    assert not warnings_logged
    ParallelMedium(RicianChannel(1, 1, 4, subcarriers=8, delay_spread_s=1e-6))
    # The way over the surface is 20 m longer than the direct one, which takes 67 ns.
    ParallelMedium(GeometricChannel(1, 1, 4, subcarriers=8, prefix_s=20e-9, direct_db=0, **ROOM))
    assert ["cyclic prefix" in said for said in warnings_logged] == [True, True]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"spacing_hz": 30}, "write 30 kHz as 30e3"),
        ({"delay_spread_s": 300}, "write 300 ns as 300e-9"),
        ({"prefix_s": 2.3}, "prefix_s=2.3 must be"),
        ({"subcarriers": 10**6}, "from 1 to 4,096"),
        ({"subcarriers": 4096, "elements": 10**5}, "the limit is"),
    ],
)
def test_wrong_units_and_sizes_are_refused(options, cause):
    with pytest.raises(InputError, match=cause):
        ParallelMedium(RicianChannel(1, 1, **{"subcarriers": 8} | options))
