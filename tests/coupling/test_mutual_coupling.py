"""Mutual coupling in the medium, the solvers and channel files, against plain NumPy."""

import copy
import pickle
from dataclasses import replace

import numpy as np
import pytest
import scipy.io
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import close, gaussian, signal
from torch import nn

import airfc_lightning as air
from airfc_lightning.errors import InputError
from airfc_lightning.physical.impairments import Impairment
from airfc_lightning.surfaces.stages import Blocks

H1, H2, HD = gaussian(8, 3), gaussian(2, 8), gaussian(2, 3)
G = 0.8 * gaussian(8, 8) / np.linalg.norm(gaussian(8, 8), 2)
W = gaussian(2, 2)


def by_bounces(theta, h1=H1, h2=H2, hd=HD, g=G):
    """H as the sum over every number of bounces among the elements."""
    theta = np.diag(theta) if theta.ndim == 1 else theta
    return hd + sum(h2 @ np.linalg.matrix_power(theta @ g, n) @ theta @ h1 for n in range(150))


def coupled(surface=None, *impairments):
    return air.ParallelMedium(air.ArrayChannel(H1, H2, HD, g=G), surface, impairments)


def v_of(medium):
    return medium.reflection().detach().numpy()


def read(**keys):
    return air.ParallelMedium(air.FileChannel("c.npz", **keys)).truth


@given(st.integers(0, 99), st.sampled_from([(), (1,), (8,), (2, 8)]))
def test_h_is_the_sum_of_all_bounces(seed, batch):
    v = np.exp(1j * gaussian(*batch, 8, seed=seed).real)
    state = air.Realisation((torch.tensor(H1), torch.tensor(H2)), *map(torch.tensor, (HD, G)))
    expected = np.reshape([by_bounces(own) for own in v.reshape(-1, 8)], (*batch, 2, 3))
    close(state.matrix(torch.tensor(v)), expected, 1e-10)


def test_connected_elements_bounce_too():
    blocks = np.linalg.qr(gaussian(4, 2, 2))[0]
    blocks = blocks @ blocks.swapaxes(1, 2)
    state = air.Realisation((torch.tensor(H1), torch.tensor(H2)), *map(torch.tensor, (HD, G)))
    theta = torch.block_diag(*torch.tensor(blocks)).numpy()
    close(state.matrix(Blocks(torch.tensor(blocks))), by_bounces(theta), 1e-10)


def test_both_directions_cross_it_and_faults_come_before_the_inverse():
    medium = coupled(None, air.PhaseError(30), air.DeadElements(0.25))
    true = by_bounces(medium.true_stage().values.detach().numpy())
    close(medium.matrix(), by_bounces(v_of(medium)))
    close(medium(signal(1, 3)), signal(1, 3).numpy() @ true.T)
    close(medium.reverse(signal(9, 2)), signal(9, 2).numpy() @ true)


def test_the_gradient_matches_finite_differences():
    medium = coupled().double()
    medium.matrix().abs().square().sum().backward()
    phases = medium.setting.detach().numpy()
    up, down = (
        [np.linalg.norm(by_bounces(np.exp(1j * (phases + step)))) ** 2 for step in h * np.eye(8)]
        for h in (1e-5, -1e-5)
    )
    close(medium.setting.grad, np.subtract(up, down) / 2e-5, 1e-4)


class Unaware(Impairment):
    def estimate(self, known, generator):
        return replace(known, coupling=0 * known.coupling)


@pytest.mark.parametrize(
    ("surface", "transceiver"),
    [(None, "full"), (air.QuantizedSurface(2), "full"), (None, "scalar"), (None, "diagonal")],
)
def test_the_joint_solver_designs_for_it_and_reports_the_true_error(surface, transceiver):
    errors = []
    for impairments in ((), (Unaware(),)):
        medium, solver = coupled(surface, *impairments), air.JointSolver(max_iterations=30)
        found = air.solve(W, medium, power_db=20, solver=solver, transceiver=transceiver)
        f1, f2, v = (own[0].numpy() for own in (found.precoder, found.combiner, found.reflection))
        error = np.linalg.norm(f2 @ by_bounces(v) @ f1 - W) ** 2 + np.linalg.norm(f2) ** 2
        assert float(found.sum_error) == pytest.approx(error, rel=1e-3)
        errors.append(error)
    assert errors[0] < errors[1] / 2


@pytest.mark.parametrize("echo", [0.9, 0.999])
def test_the_solver_finds_a_resonance_and_warns_if_it_is_sharp(echo, warnings_logged):
    """One element has H = v / (1 − g v), whose peak is 1 / (1 − g)."""
    channel = air.ArrayChannel([[1.0]], [[1.0]], g=[[echo]])
    found = air.solve([[1.0]], channel, power_db=0, solver=air.JointSolver(tolerance=0))
    assert float(found.sum_error) == pytest.approx(1 / (1 + (1 - echo) ** -2), rel=1e-2)
    assert any("sharp resonance" in own for own in warnings_logged) == (echo > 0.99)


def test_the_solver_raises_a_mode_that_begins_without_power():
    """A second stream is worth power only near the element's resonance, at v = 1."""
    channel = air.ArrayChannel([[0, 0.1]], [[0], [0.1]], np.diag([1.0, 0]), g=[[0.98]])
    found = air.solve(np.eye(2), channel, power_db=10)
    # With gains of 1 and 0.5, the error is (Σ 1/h)² / (P + Σ 1/h²).
    assert float(found.sum_error) == pytest.approx(9 / 15, rel=1e-2)


@pytest.mark.parametrize("shared", [True, False])
def test_a_converted_layer_exports_it(shared):
    options = {"solver": air.JointSolver(max_iterations=3), "share_surface": shared}
    model = air.convert(nn.Sequential(nn.Linear(8, 4)), coupled(), torch.randn(32, 8), **options)
    air.export_links(model, "links.npz")
    saved = np.load("links.npz")
    close(saved["0/G"], G)
    expected = [by_bounces(v) for v in saved["0/v"]]
    close(saved["0/H"], expected[0] if shared else expected, 1e-4)


def test_an_adaptive_layer_is_set_for_it():
    channel = air.ArrayChannel(gaussian(4, 8, 3), gaussian(4, 2, 8), HD, g=G)
    layer = air.AdaptiveLinear(2, 2, channel, power_db=20)
    layer(signal(64, 2))
    layer.eval()(signal(4, 2))
    air.export_links(nn.Sequential(layer), "links.npz")
    saved = np.load("links.npz")
    close(saved["0/H"], by_bounces(saved["0/v"][0], saved["0/H1"], saved["0/H2"]), 1e-4)


def test_pilots_measure_a_fixed_surface():
    medium = coupled(air.UnitSurface(tunable=False), air.Pilots(1, 0, -np.inf))
    close(medium.matrix(), by_bounces(v_of(medium)))


@pytest.mark.parametrize(
    ("work", "message"),
    [
        (lambda: air.solve(W, coupled(), solver=air.AlternatingSolver()), "Alternating.*coupling"),
        (lambda: coupled().check_probing(), "probing.*linear in v.*mutual coupling"),
        (lambda: coupled(None, air.Pilots(1, 0, 0)), "pilots.*linear in v.*mutual coupling"),
        (lambda: coupled(air.ActiveSurface()), "coupling.*does not amplify"),
        (lambda: coupled(air.ConnectedSurface(2)), "coupling.*one by one"),
        (lambda: air.ArrayChannel(H1, H2, g=G[:7]), r"G \[7, 8\] must be \[8, 8\]"),
        (
            lambda: coupled().load_state_dict(
                air.ParallelMedium(air.ArrayChannel(H1, H2, HD)).state_dict()
            ),
            "saved without mutual coupling",
        ),
        (lambda: air.ArrayChannel(hd=HD, g=G), "needs a surface"),
        (lambda: air.ArrayChannel(H1, H2, g=G * np.nan), "NaN"),
        (
            lambda: air.ParallelMedium(
                air.ArrayChannel(H1, H2, g=np.eye(8)), air.UnitSurface(tunable=False)
            ),
            "no inverse",
        ),
    ],
)
def test_refusals_name_the_cause(work, message):
    with pytest.raises(InputError, match=message):
        work()


def test_a_files_g_is_used_unless_it_is_ignored():
    np.savez("c.npz", H1=H1, H2=H2, G=G)
    close(read().coupling, G)
    close(read(gain_db=20, conjugate=["H2"]).coupling, G)
    close(read(conjugate=["G"]).coupling, G.conj())
    assert read(coupling=False).coupling is read(coupling_key=None).coupling is None
    medium = pickle.loads(pickle.dumps(copy.deepcopy(air.ParallelMedium(air.FileChannel("c.npz")))))
    close(medium.matrix(), by_bounces(v_of(medium), hd=0))
    assert "mutual coupling from G [8, 8]" in medium.channel.description


def test_the_default_name_counts_only_by_the_rules(warnings_logged):
    for other in ({"g": G}, {"G": gaussian(8, 5)}, {"G": 0 * G}):
        np.savez("c.npz", H1=H1, H2=H2, **other)
        assert read().coupling is None
    np.savez("c.npz", G=G, Hr=H2)
    assert read(h1_key="G", h2_key="Hr").coupling is None
    assert not warnings_logged
    np.savez("c.npz", A=H1, B=H2, G=G)
    assert read(h1_key="A", h2_key="B").coupling is None
    assert 'coupling_key="g"' in warnings_logged[0]
    close(read(h1_key="A", h2_key="B", coupling_key="g").coupling, G)


def test_a_named_coupling_must_be_there_and_fit():
    np.savez("c.npz", H1=H1, H2=H2, Sss=100 * G, small=G[:5, :5])
    close(read(coupling_key="Sss").coupling, 100 * G)  # A fitted one may seem to have gain.
    for key, message in (("C", "lacks"), ("small", r"must be \[8, 8\]"), ("H1", "already a hop")):
        with pytest.raises(InputError, match=message):
            read(coupling_key=key)


def test_g_is_stacked_as_the_hops_are():
    h1, h2, g = gaussian(4, 8, 3), gaussian(4, 2, 8), gaussian(4, 8, 8) / 9
    scipy.io.savemat(
        "c.mat", {k: np.moveaxis(a, 0, -1) for k, a in {"H1": h1, "H2": h2, "G": g}.items()}
    )
    close(air.ParallelMedium(air.FileChannel("c.mat", index=2)).truth.coupling, g[2])
    for stored, expected in ((g, g), (G, [G] * 4)):
        np.savez("c.npz", H1=h1, H2=h2, G=stored)
        band = air.FileChannel("c.npz", h1_axes="fmt", h2_axes="frm", subcarrier="all")
        v = v_of(medium := air.ParallelMedium(band))
        each = zip(h1, h2, [0] * 4, expected, strict=True)
        close(medium.matrix(), [by_bounces(v, *own) for own in each])
