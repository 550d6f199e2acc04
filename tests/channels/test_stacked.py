import re

import numpy as np
import pytest
import torch

from airfc_lightning import Ageing, CascadeMedium, DirectMedium, ParallelMedium, StackedChannel
from airfc_lightning.channels.stacked import diffraction, largest_gain
from airfc_lightning.errors import InputError
from airfc_lightning.reproduction.planning import ReproduceSettings, plan_figures
from airfc_lightning.reproduction.running import Reproduction


def grid(rows, columns, pitch):
    places = [(r - (rows - 1) / 2, c - (columns - 1) / 2) for r, c in np.ndindex(rows, columns)]
    return pitch * np.array(places)


def numpy_hop(sources, targets, gap, pitch):
    r = np.sqrt(((targets[:, None] - sources) ** 2).sum(-1) + gap**2)
    return pitch**2 * gap / r**2 * (1 / (2 * np.pi * r) + 1j) * np.exp(-2j * np.pi * r)


def square_hop(side, gap):
    atoms = torch.from_numpy(grid(side, side, 0.5))
    return diffraction(atoms, atoms, gap, 0.25)


def test_the_coefficient_has_its_quoted_values():
    hop = CascadeMedium(StackedChannel(4, 4, 7 * 9, 7, thickness=9)).truth.hops[1]
    assert complex(hop[0, 0]) == pytest.approx(0.184213 - 0.066734j, abs=1e-6)
    assert complex(hop[0, 1]) == pytest.approx(0.101831 - 0.136153j, abs=1e-6)


@pytest.mark.parametrize(("gap", "gain"), [(0.1, 4.96), (0.25, 1.72), (0.5, 1.15), (1, 1.00)])
def test_small_gaps_create_energy(gap, gain):
    assert largest_gain(square_hop(10, gap)) == pytest.approx(gain, abs=0.005)


@pytest.mark.parametrize("gap", [0.6, 1.25])
def test_a_large_hops_gain_is_that_of_a_full_svd(gap):
    hop = square_hop(17, gap)
    assert largest_gain(hop) == pytest.approx(np.linalg.norm(hop.numpy(), 2), abs=2e-3)


def test_the_matrix_is_that_of_plain_numpy():
    medium = CascadeMedium(StackedChannel(6, 4, 75, 3, pitch=0.4, thickness=4.5))
    atoms = grid(5, 5, 0.4)
    first, *others = np.exp(1j * medium.setting.detach().numpy().reshape(3, 25))
    wave = np.diag(first) @ numpy_hop(grid(2, 3, 0.5), atoms, 1.5, 0.4)
    for layer in others:
        wave = np.diag(layer) @ numpy_hop(atoms, atoms, 1.5, 0.4) @ wave
    expected = numpy_hop(atoms, grid(2, 2, 0.5), 1.5, 0.4) @ wave
    np.testing.assert_allclose(medium.matrix().detach().numpy(), expected, atol=1e-6)


def test_equal_hops_are_one_tensor():
    hops = StackedChannel(4, 4, 27, 3).draw(((0,), (1,), (2,)), 0, torch.Generator()).hops
    assert hops[1] is hops[2]


@pytest.mark.parametrize("keys", [{"thickness": 1.0}, {"pitch": 1.0}])
def test_a_refusal_of_gain_names_a_thickness_that_works(keys):
    with pytest.raises(InputError, match="create energy") as refusal:
        StackedChannel(4, 4, 200, 2, **keys)
    works = float(re.search(r"of (\S+) works", str(refusal.value))[1])
    hops = CascadeMedium(StackedChannel(4, 4, 200, 2, **keys | {"thickness": works})).truth.hops
    assert max(np.linalg.norm(hop.numpy(), 2) for hop in hops) <= 1.05


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: StackedChannel(4, 4, 100, 3), r"75 \(5×5 each\) or 108"),
        (lambda: StackedChannel(4, 4, 20_000, 2), "limit is 50,000,000"),
        (lambda: StackedChannel(4, 4, pitch=float("nan")), "pitch=nan"),
        (lambda: StackedChannel(4, 4, gain_db=-3), "fading=True"),
        (lambda: ParallelMedium(StackedChannel(4, 4, 8, 2)), "CascadeMedium"),
        (lambda: DirectMedium(StackedChannel(4, 4, 8, 2)), "CascadeMedium"),
        (lambda: CascadeMedium(StackedChannel(4, 4), None, [Ageing(5)]), "cannot age"),
    ],
)
def test_refusals(make, cause):
    with pytest.raises(InputError, match=cause):
        make()


@pytest.mark.parametrize("coherence", [1, None])
def test_only_the_fading_hop_is_redrawn_or_ages(coherence):
    channel = StackedChannel(4, 64, 200, 2, fading=True, k_db=0, gain_db=-20)
    medium = CascadeMedium(channel, None, [] if coherence else [Ageing(200)])
    *fixed, far = medium.truth.map(torch.clone).hops
    medium.advance(1, coherence)
    *fixed_later, far_later = medium.truth.hops
    assert all(map(torch.equal, fixed, fixed_later))
    assert not torch.allclose(far, far_later)
    assert float(far_later.abs().square().mean()) == pytest.approx(0.01, rel=0.05)
    assert float(channel.mean(medium.route).hops[-1].abs().square().mean()) == pytest.approx(0.005)


def test_a_figure_of_solves_measures_the_loss_and_resumes(tmp_path):
    figure = tmp_path / "one.yaml"
    figure.write_text(
        "{title: One atom, weight: {dft: [1]}, x: ris.L, values: [1], y: [link/loss_db],"
        " set: {channel: sim, ris.M: 1}, curves: [own], own_curves: {own: {label: own}}}"
    )
    budget = {"name": "", "note": "", "seeds": 1, "data": {}, "trained": {}, "emulation": {}}
    settings = ReproduceSettings(
        output=str(tmp_path),
        figures=[str(figure)],
        workers=1,
        budget=budget,
        data={"root": None},
        weight_energy=None,
        teacher={},
        assumptions=[],
        readings={"stated": {"label": ""}},
        curves={},
    )
    work = Reproduction(settings, plan_figures(settings))
    assert not work.run()
    work.write([])
    row = np.genfromtxt(tmp_path / "figure_one.csv", delimiter=",", skip_header=1, encoding="utf-8")
    on_axis = numpy_hop(grid(1, 1, 0.5), grid(1, 1, 0.5), 1.25, 0.5).item()
    assert row[5] == pytest.approx(-40 * np.log10(abs(on_axis)), abs=1e-3)
    assert not Reproduction(settings, plan_figures(settings)).pending
