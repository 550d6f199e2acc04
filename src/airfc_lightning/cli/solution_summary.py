"""The closing summary of ``airfc-solve``."""

import torch

from airfc_lightning.cli.cost_lines import slots_line, transmitters_line
from airfc_lightning.console import pasteable, print_summary
from airfc_lightning.layers.energy import energy
from airfc_lightning.link.separate import SeparateTransceiver
from airfc_lightning.link.transceivers import REAL_PER_COMPLEX, Transceiver
from airfc_lightning.link.transmitters import Partition
from airfc_lightning.runs.solve_job import Solved
from airfc_lightning.units import to_db


def print_solution(solved: Solved, kind: Transceiver) -> None:
    """Print what was read, the errors, the costs, and where the files are."""
    output, solution, found, medium = solved.output, solved.solution, solved.weight, solved.medium
    weight, lost, limit = found.matrix, solved.loss_db, solution.shannon_limit
    spent = solution.stage_power.mean(0).tolist() if solution.stage_power.numel() else []
    errors, weight_energy = solution.sum_error, float(energy(weight))
    relative = errors / (weight_energy or 1.0)
    fewest, most = int(solution.modes.min()), int(solution.modes.max())
    modes = str(fewest) if fewest == most else f"{fewest} to {most}"
    n_out, n_in = weight.shape
    is_complex = weight.is_complex() and bool(weight.imag.any())
    replaced = n_in * n_out * (REAL_PER_COMPLEX if is_complex else 1)
    slots, antennas = solved.slots, (medium.n_tx, medium.n_rx)
    each = solution.transmitter_power.mean(0).tolist() if solution.transmitter_power.numel() else []
    kind = SeparateTransceiver(Partition.of(len(each), n_in, medium.n_tx)) if each else kind
    left = slots.count * (
        kind.macs(n_in, n_out, *antennas) + slots.band.transform_macs * sum(antennas)
    )
    lines = {
        "weight": found.description,
        "channel": medium.channel.description,
        "link": f"{medium.n_tx} transmit antennas, {solution.setting.shape[1]} elements, "
        f"{medium.n_rx} receive antennas; realisations: {len(errors)}",
        "slots": slots_line(slots.band.subcarriers, slots.uses),
        "transmitters": transmitters_line(each),
        "sum error": f"{errors.mean():.4g} = weight {solution.weight_error.mean():.4g} "
        f"+ noise {solution.noise_error.mean():.4g}",
        "Shannon's limit": f"{limit.mean():.4g}, the least sum error of any scheme on this H"
        if limit.numel()
        else "",
        "relative error": f"{relative.mean():.2%} of ‖W‖² = {weight_energy:.4g}"
        + (f" (worst {relative.max():.2%})" if len(errors) > 1 else ""),
        "usable modes": f"{modes} above the noise; W has {int(torch.linalg.matrix_rank(weight))}",
        "arithmetic": f"{left:,.0f} real multiplications left (transceiver={kind.name}), "
        f"for {replaced:,} replaced",
        "stage power": ", ".join(f"{to_db(power):.1f} dB" for power in spent),
        "power lost": "" if lost is None else f"{lost:.1f} dB, radiated over received",
        "settings": pasteable(output),
        "picture": pasteable(output.with_suffix(".png")),
    }
    print_summary({name: text for name, text in lines.items() if text})
