"""The closing summary of ``airfc-solve``."""

import torch

from airfc_lightning.console import pasteable, print_summary
from airfc_lightning.layers.energy import energy
from airfc_lightning.link.transceivers import REAL_PER_COMPLEX, Transceiver
from airfc_lightning.runs.solve_job import Solved
from airfc_lightning.solvers.problem import Solution
from airfc_lightning.units import to_db


def print_solution(solved: Solved, kind: Transceiver) -> None:
    """Print what was read, the errors, the costs, and where the files are."""
    output, solution, found, medium = solved.output, solved.solution, solved.weight, solved.medium
    lost = solved.loss_db
    loss = {} if lost is None else {"power lost": f"{lost:.1f} dB, radiated over received"}
    weight, channel = found.matrix, medium.channel.description
    errors, weight_energy = solution.sum_error, float(energy(weight))
    relative = errors / (weight_energy or 1.0)
    fewest, most = int(solution.modes.min()), int(solution.modes.max())
    modes = str(fewest) if fewest == most else f"{fewest} to {most}"
    n_out, n_in = weight.shape
    is_complex = weight.is_complex() and bool(weight.imag.any())
    replaced = n_in * n_out * (REAL_PER_COMPLEX if is_complex else 1)
    left = kind.macs(n_in, n_out, medium.n_tx, medium.n_rx)
    print_summary(
        {
            "weight": found.description,
            **({"channel": channel} if channel else {}),
            "link": f"{medium.n_tx} transmit antennas, {solution.setting.shape[1]} elements, "
            f"{medium.n_rx} receive antennas; realisations: {len(errors)}",
            "sum error": f"{errors.mean():.4g} = weight {solution.weight_error.mean():.4g} "
            f"+ noise {solution.noise_error.mean():.4g}",
            **_limit(solution),
            "relative error": f"{relative.mean():.2%} of ‖W‖² = {weight_energy:.4g}"
            + (f" (worst {relative.max():.2%})" if len(errors) > 1 else ""),
            "usable modes": f"{modes} above the noise; "
            f"W has {int(torch.linalg.matrix_rank(weight))}",
            "arithmetic": f"{left:,} real multiplications left (transceiver={kind.name}), "
            f"for {replaced:,} replaced",
            **_spending(solution),
            **loss,
            "settings": pasteable(output),
            "picture": pasteable(output.with_suffix(".png")),
        }
    )


def _limit(solution: Solution) -> dict[str, str]:
    """The summary's line on Shannon's limit, where that is a bound."""
    if not solution.shannon_limit.numel():
        return {}
    limit = solution.shannon_limit.mean()
    return {"Shannon's limit": f"{limit:.4g}, the least sum error of any scheme on this H"}


def _spending(solution: Solution) -> dict[str, str]:
    """The summary's line on what each amplifying stage radiates, if there are any."""
    if not solution.stage_power.numel():
        return {}
    powers = (f"{to_db(power):.1f} dB" for power in solution.stage_power.mean(0).tolist())
    return {"stage power": ", ".join(powers)}
