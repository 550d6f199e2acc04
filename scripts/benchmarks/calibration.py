"""The tables of docs/results-calibration.md.

``python calibration.py fits|links SURFACE PATTERNS:SNR_DB:SEEDS ...``

SURFACE is a pitch in wavelengths, for the dipoles of examples/calibration.py, or a Touchstone file
whose first three ports transmit and whose next three receive, taken at its middle frequency.
``links`` prints the row of ``fits``, and then those of the links that are solved on the twins.
"""

import runpy
import sys
import tempfile
import time
from pathlib import Path
from types import SimpleNamespace

import numpy as np

from airfc_lightning import calibrate
from airfc_lightning.reports.intervals import half_width

example = SimpleNamespace(**runpy.run_path(f"{Path(__file__).parents[2]}/examples/calibration.py"))
# The fit's constants were chosen on lower seeds.
FIRST_SEED = 100
UNSEEN = 1000
WEIGHTS = 4


def scattering_of(surface: str) -> np.ndarray:
    if not Path(surface).is_file():
        return example.dipoles(16, float(surface))
    from skrf.io.touchstone import Touchstone

    matrices = Touchstone(surface).get_sparameter_arrays()[1]
    return matrices[len(matrices) // 2]


def trial(
    scattering: np.ndarray, count: int, snr_db: float, seed: int, weights: int
) -> tuple[list[float], list[list[list[float]]]]:
    """The fit's figures, and the links' errors for each twin and W."""
    random = np.random.default_rng(seed)
    box = example.BlackBox(scattering, snr_db, random)
    v = example.random_patterns(count, box.elements, random)
    measured, started = np.array([box.measure(own) for own in v]), time.process_time()
    twin = calibrate(v, measured)
    seconds = time.process_time() - started
    unseen = example.random_patterns(UNSEEN, box.elements, random)
    noiseless = example.BlackBox(scattering, np.inf, random)
    true = np.array([noiseless.measure(own) for own in unseen])
    error_db = 10 * np.log10(np.mean(abs(twin.matrix(unseen) - true) ** 2) / true.var(0).mean())
    targets, links = example.gaussian((weights, 3, 3), random), []
    with tempfile.TemporaryDirectory() as folder:
        for model in (twin, calibrate(v, measured, coupling=False)) if weights else ():
            model.save(file := Path(folder, "twin.npz"))
            links.append([example.link_errors_db(box, file, weight) for weight in targets])
    return [error_db, twin.coupled_error_db, twin.uncoupled_error_db, seconds], links


def show(label: str, by_seed: np.ndarray, remark: str = "") -> None:
    cells = [f"{own.mean():.1f} ± {half_width(list(own)):.1f}" for own in by_seed.T]
    print(label, *cells, remark, sep=" | ", flush=True)


if __name__ == "__main__":
    table, surface, *cases = sys.argv[1:]
    weights = {"fits": 0, "links": WEIGHTS}[table]
    for case in cases:
        count, snr_db, seeds = map(int, case.split(":"))
        trials = [
            trial(scattering_of(surface), count, snr_db, FIRST_SEED + seed, weights)
            for seed in range(seeds)
        ]
        fits, links = (np.array(own) for own in zip(*trials, strict=True))
        show(f"{Path(surface).name} {case}", fits, f"worst {fits[:, 0].max():.1f}")
        if weights:
            for name, errors in zip(("coupled", "uncoupled"), links.swapaxes(0, 1), strict=True):
                gap = (errors[..., 1] - errors[..., 0]).max()
                show(name, errors.mean(1), f"largest gap {gap:.1f}")
            show("paired difference", (links[:, 1] - links[:, 0]).mean(1))
