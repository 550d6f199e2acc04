"""From a surface that is known only as a black box to a layer that is computed through it.

Measure, calibrate, solve on the twin, apply the settings to the box, and compare the error that
the twin predicted with the real one. The box is a simulation; put your radio in its place.
docs/calibration.md explains each step.
"""

import argparse
from pathlib import Path

import numpy as np

from airfc_lightning import ArrayChannel, DirectMedium, FileChannel, Solution, calibrate, solve

POWER_DB, NOISE_DB = 0.0, -60.0
ANTENNAS = 3


class BlackBox:
    """Three antennas at each end and a coupled surface, which can only be set and sent through.

    Args:
        scattering: the matrix over the transmit, receive and surface ports, in that order.
        snr_db: of a measurement, relative to the variance of H over random patterns.
    """

    def __init__(self, scattering: np.ndarray, snr_db: float, random: np.random.Generator) -> None:
        self._scattering, self._random = scattering, random
        self.elements = len(scattering) - 2 * ANTENNAS
        channels = [self._channel(v) for v in random_patterns(300, self.elements, random)]
        self._measuring_noise = np.var(channels, axis=0).mean() * 10 ** (-snr_db / 10)

    def measure(self, v: np.ndarray) -> np.ndarray:
        """H under the pattern v, as a network analyser would give it."""
        return self._channel(v) + gaussian(
            (ANTENNAS, ANTENNAS), self._random, self._measuring_noise
        )

    def send(self, v: np.ndarray, signals: np.ndarray) -> np.ndarray:
        """What arrives of each column of ``signals``."""
        noise = gaussian(signals.shape, self._random, 10 ** (NOISE_DB / 10))
        return self._channel(v) @ signals + noise

    def _channel(self, v: np.ndarray) -> np.ndarray:
        s, n = self._scattering, ANTENNAS
        tx, rx, surface = slice(n), slice(n, 2 * n), slice(2 * n, None)
        echoes = np.linalg.solve(np.diag(1 / v) - s[surface, surface], s[surface, tx])
        return s[rx, tx] + s[rx, surface] @ echoes


def dipoles(columns: int, pitch: float) -> np.ndarray:
    """The scattering matrix of short, upright, matched dipoles. Lengths are in wavelengths."""
    across = pitch * (np.arange(columns) - (columns - 1) / 2)
    surface = [(0, y, z) for y in across for z in (-0.5, 0, 0.5)]
    ends = [(2 + k / 2, side * (2.5 - k / 2), k) for side in (-1, 1.3) for k in (-1, 0, 1)]
    places = np.array(ends + surface)
    apart, identity = places[:, None] - places, np.eye(len(places))
    distance = np.linalg.norm(apart, axis=2) + identity
    x, upright = 2 * np.pi * distance, (apart[..., 2] / distance) ** 2
    mutual = 1.5j * np.exp(-1j * x) * ((1 - upright) / x - (1 - 3 * upright) * (1j + 1 / x) / x**2)
    impedance = np.where(identity, 1, mutual)
    return np.linalg.solve(impedance + identity, impedance - identity)


def gaussian(shape: tuple[int, ...], random: np.random.Generator, power: float = 1) -> np.ndarray:
    return (random.normal(size=shape) + 1j * random.normal(size=shape)) * np.sqrt(power / 2)


def random_patterns(count: int, elements: int, random: np.random.Generator) -> np.ndarray:
    return np.exp(2j * np.pi * random.random((count, elements)))


def link_errors_db(box: BlackBox, twin_file: Path, weight: np.ndarray) -> list[float]:
    """The error of W x: as predicted, on the box, and on the box after one more measurement."""
    inputs = gaussian((ANTENNAS, 20_000), np.random.default_rng(0))

    def on_the_box(v: np.ndarray, link: Solution) -> float:
        outputs = link.combiner[0].numpy() @ box.send(v, link.precoder[0].numpy() @ inputs)
        return np.sum(abs(outputs - weight @ inputs) ** 2) / inputs.shape[1]

    link = solve(weight, FileChannel(twin_file), power_db=POWER_DB, noise_db=NOISE_DB)
    v = link.reflection[0].numpy()
    # With the surface set, one measurement gives H, and the two ends can be solved for that.
    as_set = DirectMedium(ArrayChannel(hd=box.measure(v)))
    trimmed = solve(weight, as_set, power_db=POWER_DB, noise_db=NOISE_DB)
    errors = np.array([link.sum_error.item(), on_the_box(v, link), on_the_box(v, trimmed)])
    return list(10 * np.log10(errors / np.sum(abs(weight) ** 2)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--columns", type=int, default=16, help="of three elements each")
    parser.add_argument("--pitch", type=float, default=0.25, help="of the columns, in wavelengths")
    parser.add_argument("--patterns", type=int, default=600)
    parser.add_argument("--snr-db", type=float, default=40.0, help="of each measurement")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--folder", type=Path, default=Path("calibration"), help="for the files")
    options = parser.parse_args()
    random = np.random.default_rng(options.seed)
    box = BlackBox(dipoles(options.columns, options.pitch), options.snr_db, random)
    weight = gaussian((ANTENNAS, ANTENNAS), random)

    v = random_patterns(options.patterns, box.elements, random)
    measured = np.array([box.measure(pattern) for pattern in v])
    options.folder.mkdir(parents=True, exist_ok=True)
    np.savez(options.folder / "simulated.npz", v=v, H=measured)
    np.save(options.folder / "weight.npy", weight)

    rows = {}
    for name, coupling in (("coupled", True), ("uncoupled", False)):
        twin = calibrate(v, measured, coupling=coupling, progress=True)
        twin.save(file := options.folder / f"{name}.npz")
        rows[name] = [twin.error_db, *link_errors_db(box, file, weight)]

    headings = "H, held back", "W x, predicted", "W x, real", "measured again"
    print(f"{'error in dB':<12}" + "".join(f"{heading:>16}" for heading in headings))
    for name, errors in rows.items():
        print(f"{name:<12}" + "".join(f"{error:16.1f}" for error in errors))


if __name__ == "__main__":
    main()
