"""Any two features of a link together agree with plain NumPy, or are refused by name."""

from itertools import combinations
from pathlib import Path

import numpy as np
import pytest
import torch
from support import close, gaussian, signal

import airfc_lightning as air
from airfc_lightning.errors import InputError

N, M, POWER_DB, NOISE_DB = 4, 8, 0.0, -15.0
BACKOFF, SYNC_DEG, SILENCE = 2.0, 20.0, 0.2
# The best step of a two-bit quantiser for N(0, 1).
STEP = 0.9957
W = gaussian(2, 4)
TABLE = "Voltage (V),Magnitude (dB),Phase (deg)\n0,-1,35\n1,-7,95\n1.5,-18,-170\n2,-6,-85\n5,-1,-20"

SURFACES = {
    "table": lambda: air.TableSurface("cell.csv"),
    "quantized": lambda: air.QuantizedSurface(2),
    "connected": lambda: air.ConnectedSurface(2),
    "active": air.ActiveSurface,
}
IMPAIRMENTS = {
    "amplifier": air.Amplifier(10 * np.log10(BACKOFF)),
    "dac": air.DAC(2),
    "adc": air.ADC(2),
    "sync": air.SyncError(SYNC_DEG),
    "silence": air.Silence(probability=SILENCE),
    "estimation": air.EstimationError(-15),
    "pilots": air.Pilots(1, POWER_DB, NOISE_DB),
}
OPTIONS = {
    "uses": {"uses": 2},
    "transmitters": {"transmitters": 2},
    "diagonal": {"transceiver": "diagonal"},
}
FEATURES = [*SURFACES, *IMPAIRMENTS, *OPTIONS, "subcarriers", "coupling", "cascade"]
PAIRS = [pair for pair in combinations(FEATURES, 2) if not set(pair) <= set(SURFACES)]
# For each feature, those that it excludes, and what the refusal must say.
REFUSED = {
    "active": {
        "pilots": "pilots.*ActiveSurface",
        "uses": "uses.*ActiveSurface",
        "subcarriers": "amplifying.*subcarrier",
        "transmitters": "transmitters=2.*ActiveSurface",
        "coupling": "coupling.*ActiveSurface",
    },
    "connected": {"pilots": "pilots.*ConnectedSurface", "coupling": "coupling.*ConnectedSurface"},
    "pilots": {
        "amplifier": "pilots.*Amplifier",
        "dac": "pilots.*DAC",
        "adc": "pilots.*ADC",
        "sync": "pilots.*SyncError",
        "silence": "pilots.*Silence",
        "estimation": "Pilots and EstimationError",
        "coupling": "pilots.*coupling",
        "cascade": "pilots.*CascadeMedium",
    },
    "diagonal": {
        "uses": "uses.*diagonal",
        "subcarriers": "subcarriers.*diagonal",
        "transmitters": "transmitters=2.*diagonal",
    },
    "cascade": {"coupling": "one reflection.*CascadeMedium"},
}


def refusal_of(pair):
    return next(filter(None, (REFUSED.get(a, {}).get(b) for a, b in (pair, pair[::-1]))), None)


def link_with(pair, tunable=True):
    """The medium, and the keywords for ``solve`` or ``AirLinear``."""
    Path("cell.csv").write_text(TABLE)
    band = (3,) if "subcarriers" in pair else ()
    if "coupling" in pair:
        hops = gaussian(1, *band, M, N), gaussian(1, *band, N, M)
        axes = {"h1_axes": "sfmt", "h2_axes": "sfrm", "subcarrier": "all"} if band else {}
        channel = air.ArrayChannel(*hops, g=0.1 * gaussian(M, M), surfaces=2, **axes)
    else:
        wide = {"subcarriers": 3, "delay_spread_s": 2e-6, "prefix_s": 3e-5} if band else {}
        devices = 1 + ("transmitters" in pair)
        channel = air.RicianChannel(N, N, M, surfaces=2, k_db=0, transmitters=devices, **wide)
    surface = next((SURFACES[name] for name in pair if name in SURFACES), air.UnitSurface)()
    surface.tunable = tunable
    kind = air.CascadeMedium if "cascade" in pair else air.ParallelMedium
    medium = kind(channel, surface, [IMPAIRMENTS[name] for name in pair if name in IMPAIRMENTS])
    options = {key: own for name in pair for key, own in OPTIONS.get(name, {}).items()}
    return medium, options | {"power_db": POWER_DB, "noise_db": NOISE_DB}


def quantised(values, size):
    step = STEP * size / np.sqrt(2)
    real, imag = (
        (np.floor(own / step).clip(-2, 1) + 0.5) * step for own in (values.real, values.imag)
    )
    return real + 1j * imag


def in_time(stage, symbols):
    """``stage`` on the OFDM samples of ``[rows, uses, subcarriers, antennas]``."""
    samples = np.fft.ifft(np.fft.ifftshift(symbols, 2), axis=2, norm="ortho")
    return np.fft.fftshift(np.fft.fft(stage(samples), axis=2, norm="ortho"), 2)


def radiated(pair, sent, random):
    share = 10 ** (POWER_DB / 10) / N
    if "dac" in pair:
        sent = in_time(lambda u: quantised(u, np.sqrt(share)), sent)
    if "amplifier" in pair:
        sent = in_time(lambda u: u / (1 + (abs(u) ** 2 / (BACKOFF * share)) ** 2) ** 0.25, sent)
    devices = 1 + ("transmitters" in pair)
    gains = np.ones((*sent.shape[:2], 1, devices), complex)
    if "sync" in pair:
        gains *= np.exp(1j * np.radians(SYNC_DEG) * random.normal(size=gains.shape))
    if "silence" in pair:
        gains *= random.random(gains.shape) > SILENCE
    return sent * gains.repeat(N // devices, -1)


def outputs_in_numpy(pair, truth, solution, inputs):
    random, sigma = np.random.default_rng(0), 10 ** (NOISE_DB / 20)

    def noisy(wave):
        return wave + sigma * (random.normal(size=(*wave.shape, 2)) @ [1, 1j]) / np.sqrt(2)

    def times(matrix, wave):
        return (matrix @ wave[..., None])[..., 0]

    f1, f2, v = (
        own[0].numpy() for own in (solution.precoder, solution.combiner, solution.reflection)
    )
    theta = np.diag(v) if v.ndim == 1 else torch.block_diag(*solution.reflection[0]).numpy()
    sent = (inputs @ f1.T).reshape(len(inputs), 1 + ("uses" in pair), -1, N)
    first, *others = (hop.numpy() for hop in truth.hops)
    wave, regained = times(first, radiated(pair, sent, random)), 1.0
    if truth.coupling is not None:
        theta = np.linalg.solve(np.eye(M) - theta @ truth.coupling.numpy(), theta)
    for part, hop in zip(np.split(np.arange(M), len(others)), others, strict=True):
        wave = times(theta[..., part[:, None], part], noisy(wave) if "active" in pair else wave)
        if "active" in pair:  # It meets its budget again, and tells the receiver.
            gain = np.sqrt(10 ** (POWER_DB / 10) / np.mean(np.sum(abs(wave) ** 2, -1)))
            wave, regained = gain * wave, regained / gain
        wave = times(hop, wave)
    heard = noisy(wave)
    if "adc" in pair:
        size = np.sqrt(np.mean(abs(heard) ** 2, (0, 1, 2)))
        heard = in_time(lambda u: quantised(u, size), heard)
    return regained * heard.reshape(len(inputs), -1) @ f2.T


@pytest.mark.parametrize("pair", PAIRS, ids="+".join)
def test_solve_reports_the_error_that_numpy_finds(pair):
    def solved():
        medium, options = link_with(pair)
        return medium, air.solve(W, medium, solver=air.JointSolver(max_iterations=3), **options)

    if cause := refusal_of(pair):
        with pytest.raises(InputError, match=f"(?s){cause}"):
            solved()
        return
    (medium, solution), inputs = solved(), gaussian(8000, 4)
    errors = outputs_in_numpy(pair, medium.truth, solution, inputs) - inputs @ W.T
    assert float(solution.sum_error) == pytest.approx(
        np.mean(np.sum(abs(errors) ** 2, 1)), rel=0.08
    )
    slots = solution.precoder.shape[1] // N
    assert solution.precoder.abs().square().sum() <= slots * 10 ** (POWER_DB / 10) * 1.001


# These act on the gradient too, or make centralized training see another channel.
CHANGE_THE_GRADIENT = {*IMPAIRMENTS, "active"}


@pytest.mark.parametrize(
    "pair",
    [pair for pair in PAIRS if not (refusal_of(pair) or CHANGE_THE_GRADIENT & set(pair))],
    ids="+".join,
)
def test_without_noise_the_air_returns_the_true_gradient(pair):
    gradients = []
    for distributed in (False, True):
        medium, options = link_with(pair, tunable=False)
        layer = air.AirLinear(
            4, 2, medium, distributed=distributed, **options | {"noise_db": -np.inf}
        )
        inputs = signal(16, 4).requires_grad_()
        (layer(inputs) - signal(16, 2)).abs().square().sum().backward()
        gradients.append(inputs.grad)
    close(*gradients, 1e-4)
