"""A point of a figure that is one solve for a known matrix, with no network and no data."""

from dataclasses import dataclass
from functools import reduce
from pathlib import Path

import torch
import yaml

from airfc_lightning.channels.source import loss_db
from airfc_lightning.files.atomic import write_atomically
from airfc_lightning.layers.energy import energy
from airfc_lightning.physical.slots import Slots
from airfc_lightning.reports.records import Metrics, write_metrics
from airfc_lightning.reproduction.planning import SolvedPoint
from airfc_lightning.runs.fingerprint import digest, file_digest
from airfc_lightning.runs.folder import RunFolder
from airfc_lightning.runs.link_building import build_medium, build_solver
from airfc_lightning.solvers.preparing import simulated
from airfc_lightning.solvers.solving import solve
from airfc_lightning.units import to_db


def solve_key(settings: SolvedPoint) -> str:
    """Changes with any setting, and with the content of the channel's files."""
    files = [Path(name) for name in settings.channel.files]
    return digest([settings.model_dump(), [file_digest(path) for path in files if path.is_file()]])


@dataclass(frozen=True)
class SolveJob:
    """Writes ``metrics.json`` last, or ``error.txt``, as a run does."""

    settings: SolvedPoint
    folder: RunFolder

    def __call__(self) -> None:
        text = yaml.safe_dump(self.settings.model_dump(), sort_keys=False, allow_unicode=True)
        write_atomically(self.folder.path / "config.yaml", text)
        threads = torch.get_num_threads()
        torch.set_num_threads(1)  # So that the result does not depend on the number of workers.
        try:
            write_metrics(self.folder.metrics, self._measure())
        except Exception as error:  # The other points go on, and the command names this one.
            self.folder.record_failure(error)
        finally:
            torch.set_num_threads(threads)

    def _measure(self) -> Metrics:
        link, sides = self.settings.link, self.settings.weight.dft
        transforms = [torch.fft.fft(torch.eye(side, dtype=torch.float64)) for side in sides]
        weight = reduce(torch.kron, [transform.contiguous() for transform in transforms])
        medium = simulated(build_medium(self.settings, len(weight), len(weight)))
        solution = solve(
            weight,
            medium,
            power_db=link.P_max_db,
            noise_db=link.noise_db,
            solver=build_solver(self.settings),
            realisations=1,
            transceiver=link.transceiver,
            uses=link.uses,
            transmitters=link.transmitters,
        )
        medium.double().eval().advance(0, coherence=1)
        medium.setting.data.copy_(solution.setting[0])
        precoder = solution.precoder[0]
        arrived = Slots(medium.ofdm_band, link.uses).times(medium.true_matrix().detach(), precoder)
        return {
            "data": f"{'×'.join(map(str, sides))} DFT",
            "solve/relative_error_db": to_db(float(solution.sum_error[0] / energy(weight))),
            "solve/stop": solution.histories[0].stop,
            "link/loss_db": loss_db(float(energy(precoder)), float(energy(arrived))),
        }
