"""A measured element: its table in the forms that labs save, its model, and its search."""

from pathlib import Path

import numpy as np
import pytest
import torch
from support import close, gaussian, signal
from torch import nn

from airfc_lightning import (
    AdaptiveLinear,
    AirLinear,
    AlternatingSolver,
    ArrayChannel,
    JointSolver,
    ParallelMedium,
    RicianChannel,
    TableSurface,
    convert,
    export_links,
    solve,
)
from airfc_lightning.errors import InputError
from airfc_lightning.files.element_table import read_element_table

# A resonance near 1.5 V, and a gap in phase between the two ends.
VOLTS = np.array([0, 0.5, 1.1, 1.5, 2, 3.3, 5])
DB = np.array([-1, -2.5, -7, -18, -6, -2, -0.5])
DEGREES = np.array([35.5, 55, 95, -170, -85, -45, -20])
LINEAR, RADIANS = 10 ** (DB / 20), np.radians(DEGREES)
STATES = LINEAR * np.exp(1j * RADIANS)
HEADER = "Voltage (V),Magnitude (dB),Phase (deg)\n"


def lines(*columns, mark=","):
    return "".join(mark.join(map(str, row)) + "\n" for row in zip(*columns, strict=True))


def saved(text=HEADER + lines(VOLTS, DB, DEGREES), encoding="utf-8"):  # noqa: B008
    Path("table.csv").write_bytes(text.encode(encoding))
    return Path("table.csv")


def at(control):
    return np.interp(control, VOLTS, STATES)


FORMS = {
    "bare": lines(VOLTS, DB, DEGREES),
    "title": "Cell 3, measured at 3.5 GHz\nFrequency,3.5\n\n" + HEADER + lines(VOLTS, DB, DEGREES),
    "german": "Spannung;Betrag [dB];Winkel [°]\r\n"
    + lines(VOLTS, DB, DEGREES, mark=";").replace(".", ","),
    "spaces": "Bias (V)  Mag (lin)  Phase (rad)\n" + lines(VOLTS, LINEAR, RADIANS, mark="  "),
    "comment": "# cell 3\n# v mag_db phase_rad\n" + lines(VOLTS, DB, RADIANS, mark=" "),
    "units below": "Bias\tS11\tAngle\nV\tdB\trad\n" + lines(VOLTS, DB, RADIANS, mark="\t"),
    "units in cells": "".join(f"{v} V,{m} dB,{p} rad\n" for v, m, p in np.c_[VOLTS, DB, RADIANS]),
    "unwrapped, falling": HEADER + lines(VOLTS[::-1], DB[::-1], DEGREES[::-1] % 360 + 360),
    "other order": "PhaseDeg,MagdB,Bias\n" + lines(DEGREES, DB, VOLTS),
    "pandas": "," + HEADER + lines(range(7), VOLTS, DB, DEGREES),
    "loss": "Phase state,Loss (dB),Phase\n" + lines(VOLTS, -DB, DEGREES),
    "cartesian": "V,re(S11),im(S11)\n" + lines(VOLTS, STATES.real, STATES.imag),
    "remarks": HEADER[:-1] + ",Note\n" + lines(VOLTS, DB, DEGREES, ["", "ok", *[""] * 5]),
    "repeated": HEADER + lines(VOLTS, DB, DEGREES) * 2,
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_table_is_read_as_labs_save_it(form, encoding):
    control, reflection = read_element_table(saved(FORMS[form], encoding))
    assert control.tolist() == VOLTS.tolist()
    close(reflection, STATES, 1e-12)


def test_units_that_the_table_leaves_open_are_asked_for():
    path = saved(lines(VOLTS, LINEAR, RADIANS))
    with pytest.raises(InputError, match="phase_unit is needed"):
        read_element_table(path)
    close(read_element_table(path, phase_unit="rad").reflection, STATES)
    with pytest.raises(InputError, match="phase_unit=rad, but"):
        read_element_table(saved(), phase_unit="rad")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (lines(VOLTS, -DB, DEGREES), "magnitude_unit is needed"),
        ("V,Power,Phase\n" + lines(VOLTS, LINEAR**2, DEGREES), "not a power"),
        (HEADER + lines(VOLTS, -DB, DEGREES), r"\+18.0 dB"),
        (HEADER + lines(VOLTS, DB, DEGREES) + "5,-1,0\n", "value 5 .* several"),
        ("GHz," + HEADER + lines([3.5] * 7, VOLTS, DB, DEGREES), "3.5 .* several"),
        (HEADER + "0,-1,3O\n" + lines(VOLTS[1:], DB[1:], DEGREES[1:]), "line 2"),
        (HEADER + "0,,\n" + lines(VOLTS[1:], DB[1:], DEGREES[1:]), "line 2"),
        (HEADER + "0,nan,nan\n" + lines(VOLTS[1:], DB[1:], DEGREES[1:]), "line 2"),
        (HEADER + lines(VOLTS, DB, DEGREES) + "6,-1\n", "line 9"),
        (HEADER + "off,-1,0\non,-1,180\n", "number any named states"),
        ("V,Phase (deg)\n" + lines(VOLTS, DEGREES), "one magnitude and one phase"),
        (HEADER + "0,-1,30\n1,-1,30\n", "different reflections"),
        (HEADER, "0 rows"),
    ],
)
def test_a_doubtful_table_is_refused_with_its_cause(text, cause):
    with pytest.raises(InputError, match=cause):
        read_element_table(saved(text))


@pytest.mark.parametrize("discrete", [False, True])
@pytest.mark.parametrize("sense", [1, -1])
def test_every_setting_is_a_control_value_of_the_table(discrete, sense):
    surface = TableSurface(saved(HEADER + lines(VOLTS, DB, sense * DEGREES)), discrete)
    states = STATES if sense > 0 else STATES.conj()
    setting = torch.linspace(-9, 9, 2001, dtype=torch.float64)
    control = surface.control(setting).numpy()
    close(surface(setting), np.interp(control, VOLTS, states), 1e-12)
    assert (control.min(), control.max()) == (0, 5)
    assert (set(control) == set(VOLTS)) == discrete
    targets = gaussian(200)
    allowed = states if discrete else np.interp(np.linspace(0, 5, 5001), VOLTS, states)
    found = surface(surface.nearest(torch.from_numpy(targets))).numpy()
    assert abs(found - targets) == pytest.approx(abs(allowed - targets[:, None]).min(1), abs=1e-3)


def test_a_solver_gets_the_true_gradient():
    surface, setting = TableSurface(saved()), torch.linspace(0.05, 6.2, 40, dtype=torch.float64)
    gradient = torch.from_numpy(gaussian(40))
    slope = (surface(setting + 1e-7) - surface(setting - 1e-7)) / 2e-7
    close(surface.linearised(setting)[1](gradient), (gradient.conj() * slope).real)


@pytest.mark.parametrize("discrete", [False, True])
def test_training_gets_from_one_end_of_the_range_to_the_other(discrete):
    surface = TableSurface(saved(), discrete)
    setting = surface.nearest(torch.from_numpy(STATES[[0, -1]])).requires_grad_()
    optimiser = torch.optim.Adam([setting], 0.05)
    for _ in range(60):
        optimiser.zero_grad()
        (surface(setting) - torch.from_numpy(STATES[[-1, 0]])).abs().square().sum().backward()
        optimiser.step()
    close(surface(setting), STATES[[-1, 0]], 0.1)


@pytest.mark.parametrize("discrete", [False, True])
@pytest.mark.parametrize("solver", [JointSolver, AlternatingSolver])
def test_the_local_search_ends_within_a_fifth_of_a_db_of_the_optimum(discrete, solver):
    h1, h2 = gaussian(32, 1), gaussian(1, 32, seed=1)
    # At the optimum every element reaches furthest along one common direction.
    paths, directions = h2.T * h1 * STATES, np.exp(1j * np.linspace(0, 2 * np.pi, 2000))
    best = (directions[:, None, None] * paths).real.max(-1).sum(-1).max()
    medium = ParallelMedium(ArrayChannel(h1, h2), TableSurface(saved(), discrete))
    found = solve([[1]], medium, power_db=0, solver=solver(restarts=3, max_iterations=30))
    assert found.sum_error.item() == pytest.approx(1 / (1 + best**2), rel=0.047)


def test_the_control_values_give_the_reported_error_under_mutual_coupling():
    h1, h2, weight = gaussian(6, 2), gaussian(2, 6, seed=1), gaussian(2, 2, seed=2)
    coupling, surface = 0.2 * gaussian(6, 6, seed=3), TableSurface(saved())
    medium = ParallelMedium(ArrayChannel(h1, h2, g=coupling), surface)
    found = solve(weight, medium, solver=JointSolver(max_iterations=20))
    theta = np.diag(at(surface.control(found.setting[0]).numpy()))
    matrix = h2 @ np.linalg.solve(np.eye(6) - theta @ coupling, theta @ h1)
    f1, f2 = (own[0].resolve_conj().numpy() for own in (found.precoder, found.combiner))
    error = np.linalg.norm(f2 @ matrix @ f1 - weight) ** 2 + np.linalg.norm(f2) ** 2
    assert found.sum_error.item() == pytest.approx(error, rel=1e-4)


def test_exports_hold_the_control_values():
    medium = ParallelMedium(RicianChannel(2, 2, 6), TableSurface(saved()))
    quick = {"solver": JointSolver(max_iterations=3)}
    layers = {
        "shared": convert(nn.Linear(8, 2), medium, torch.randn(64, 8), **quick),
        "each": convert(nn.Linear(8, 2), medium, torch.randn(64, 8), share_surface=False, **quick),
        "adaptive": AdaptiveLinear(2, 2, medium, pool=2, **quick),
    }
    layers["adaptive"](signal(8, 2))
    export_links(nn.ModuleDict(layers), "links.npz")
    with np.load("links.npz") as links:
        for name in layers:
            close(links[f"{name}/v"], at(links[f"{name}/control"]))


def test_probing_is_refused():
    with pytest.raises(InputError, match=r"90°.*TableSurface"):
        AirLinear(
            2, 2, ParallelMedium(RicianChannel(2, 2, 6), TableSurface(saved())), distributed=True
        )


def test_a_solution_file_holds_the_control_values(command, refusal):
    np.save("w.npy", gaussian(2, 2))
    job = "weight=w.npy", "output=out.npz", "ris=table", "ris.M=6", "solver.max_iterations=5"
    command("solve", *job, f"ris.path={saved()}", "realisations=2")
    with np.load("out.npz") as found:
        assert found["control"].shape == (2, 6)
        close(found["v"], at(found["control"]), 1e-12)
    assert "ris.path" in refusal("solve", *job)
    unsure = saved(lines(VOLTS, DB, RADIANS))
    assert "ris.phase_unit is needed" in refusal("solve", *job, f"ris.path={unsure}")


def test_a_run_that_ignored_the_table_gets_its_nearest_states(train, evaluate):
    small = "link.N_tx=4", "link.N_rx=4", "ris.M=8"
    ideal = train("ideal", *small)
    angles = np.arange(0, 360, 2)
    perfect = saved(HEADER + lines(angles, 0 * angles, 77 - angles))
    tested = evaluate("ideal", "ris=table", f"ris.path={perfect}")
    assert tested["test/loss"] == pytest.approx(ideal["test/loss"], rel=2e-3)
