"""What ``test_devices.py`` runs on the stand-in, in a process of its own. The CPU is the oracle."""

from collections import UserDict

import numpy as np
import pytest
import torch
from stand_in_device import DEVICE, NAME, reset, seen
from support import close, signal
from torch import nn
from torch.nn.utils.rnn import pack_sequence

import airfc_lightning as air
from airfc_lightning import runs
from airfc_lightning.conversion.placing import on_device_of
from airfc_lightning.modes import MODES
from airfc_lightning.sweeps import stack_fitting

SMALL = (
    *("data=mnist_sample", "link.N_tx=8", "link.N_rx=8", "ris.M=16", "trainer.max_epochs=1"),
    "data.batch_size=16",
    *(f"trainer.limit_{part}_batches=2" for part in ("train", "val", "test")),
)
THERE = f"trainer.accelerator={NAME}", "trainer.devices=[3]"
SOLVED = "solver.max_iterations=2"
FAULTS = "impairments.phase_error.std_deg=5 impairments.ageing.doppler_hz=10"
PROBING = "mode=distributed ris=unit ris.tunable=true medium=cascade ris.L=2 channel=outdoor"
RUNS = {
    "digital": "mode=digital",
    "faults": f"mode=centralized impairments.pilots.repeats=1 channel.coherence=1 {FAULTS} "
    "ris=quantized test.draws=2 test.redraw=[noise,fading,faults]",
    "relays": "mode=distributed ris=active ris.tunable=false link.budget=per_sample "
    "channel=outdoor impairments.mismatch.std_db=1",
    "emulation": f"mode=emulation {SOLVED} impairments.estimation.error_db=-20 "
    "solver=joint ris=connected ris.group=4",
    "active emulation": f"mode=emulation {SOLVED} ris=active solver=joint",
    "transmitters": "mode=distributed link.transmitters=7 link.N_tx=7 link.budget=per_sample "
    "impairments.sync.std_deg=5 impairments.silence.transmitters=[2]",
    "coded": "mode=coded",
    "adaptive": f"mode=adaptive adaptive.pool=2 {SOLVED}",
    "active": "mode=centralized ris=active",
    "chains": "mode=distributed impairments.amplifier.backoff_db=3 impairments.dac.bits=12 "
    "impairments.adc.bits=12",
}


@pytest.fixture(autouse=True)
def like_mps():
    reset(has_double=False)


def agree(there, here, tolerance=2e-3):
    assert there.keys() == here.keys()
    steady = [name for name in here if not name.endswith(("seconds", "data"))]
    assert {n: there[n] for n in steady} == pytest.approx(
        {n: here[n] for n in steady}, rel=tolerance, abs=1e-30
    )


def test_the_stand_in_is_as_strict_as_a_gpu():
    ones = torch.ones(2, device=DEVICE)
    with pytest.raises(RuntimeError, match="both"):
        ones + torch.ones(2)
    with pytest.raises(RuntimeError, match="generator"):
        torch.randn(2, device=DEVICE, generator=torch.Generator())
    with pytest.raises(TypeError, match="float64"):
        ones.double()
    assert (ones.tolist(), float(ones.sum()), seen.host_copies) == ([1, 1], 2, 2)


def test_every_mode_is_among_the_runs():
    assert {own.split()[0] for own in RUNS.values()} == {f"mode={name}" for name in MODES}


@pytest.mark.parametrize("name", RUNS)
def test_a_run_gives_what_it_gives_on_the_cpu(name):
    reset(has_double=name == "active")
    overrides = *SMALL, *RUNS[name].split()
    there = runs.run(*overrides, *THERE, "hydra.run.dir=there")
    # Among the trainers that have asked for a device is the teacher's.
    assert seen.operations > 100 and set(seen.indices) == {3}
    agree(there.metrics, runs.run(*overrides, "hydra.run.dir=here").metrics)


def test_a_stack_trains_on_the_device_that_is_named(command, monkeypatch):
    sizes, fit_stack = [], stack_fitting.fit_stack
    monkeypatch.setattr(
        stack_fitting, "fit_stack", lambda jobs: (fit_stack(jobs), sizes.append(len(jobs)))
    )
    job = *SMALL, *PROBING.split()
    sweep = "-m", "hydra/launcher=stacked", "hydra.launcher.n_jobs=1", "hydra.sweep.dir=sweep"
    command("train", *sweep, *job, "seed=0,1", *THERE)
    assert sizes == [2] and set(seen.indices) == {3}
    alone = runs.run(*job, "seed=1", "hydra.run.dir=alone")
    agree(runs.load("sweep/1").metrics, alone.metrics)


SIGNAL = signal(5, 4)
PLACES = {
    "tx_pose": [0, 0, 0, 45],
    "rx_pose": [9, 0, 0, 135],
    "surface_poses": [[4, 4, 0, -90]],
    "carrier_hz": 3e9,
}
MEDIA = {
    "pilots": lambda: air.ParallelMedium(
        air.RicianChannel(4, 4, 8),
        impairments=[air.Pilots(1, 10, 0), air.PhaseError(5), air.DeadElements(0.2), air.Ageing(9)],
    ),
    "active": lambda: air.CascadeMedium(
        air.RicianChannel(4, 4, 8, 2), air.ActiveSurface(), [air.EstimationError(-20)]
    ),
    "stacked": lambda: air.CascadeMedium(air.StackedChannel(4, 4, 8, 2)),
    "geometric": lambda: air.ParallelMedium(air.GeometricChannel(4, 4, 8, **PLACES)),
}


@pytest.mark.parametrize("name", MEDIA)
def test_a_link_is_built_under_a_default_device(name):
    def use():
        layer = air.AirLinear(4, 3, MEDIA[name](), whiten=True)
        layer.medium.advance(1, coherence=1)
        return layer, layer(SIGNAL.to(layer.receive_gain.device))

    with DEVICE:
        layer, there = use()
    assert {own.device for own in (there, *layer.parameters(), *layer.buffers())} == {DEVICE}
    close(there.cpu(), use()[1], 1e-3)


def test_an_adaptive_link_is_built_under_a_default_device():
    def use():
        solver = air.JointSolver(max_iterations=2)
        layer = air.AdaptiveLinear(4, 3, air.RicianChannel(4, 4, 8), pool=2, solver=solver)
        inputs = SIGNAL.to(layer.input_mean.device)
        return torch.cat([layer(inputs), layer.eval()(inputs)]).detach()

    with DEVICE:
        there = use()
    assert there.device == DEVICE
    close(there.cpu(), use(), 1e-3)


CONVERSIONS = {
    "folded": {"objective": "task"},
    "unfolded": {"fold": False},
    "scalar": {"transceiver": "scalar"},
    "learnt weights": {"fine_tune": "weights"},
    "active": {},
    "active unfolded": {"fold": False},
    "transmitters": {"transmitters": {"0": 1, "3": 2}},
}


@pytest.mark.parametrize(
    ("kind", "has_double"), [*((kind, False) for kind in CONVERSIONS), ("active", True)]
)
def test_a_model_is_converted_where_it_is_from_batches_on_the_cpu(kind, has_double):
    reset(has_double)
    images = torch.randn(64, 1, 4, 4)
    digital = nn.Sequential(nn.Conv2d(1, 4, 3), nn.ReLU(), nn.Flatten(), nn.Linear(16, 4))

    def use(device):
        surface = air.ActiveSurface() if "active" in kind else None
        medium = air.ParallelMedium(air.RicianChannel(4, 4, 16), surface)
        solver, batches = air.JointSolver(max_iterations=2), [(images, torch.zeros(64))]
        model = air.convert(digital.to(device), medium, batches, solver=solver, **CONVERSIONS[kind])
        model = air.retune(model, power_db=20, realisation=1)
        inputs = images.to(device)
        with torch.no_grad():
            model.eval()(inputs)
            seen.host_copies = 0
            outputs = model(inputs)
        # Without float64, amplifying stages are worked out on the CPU.
        assert seen.host_copies == 0 or ("active" in kind and not has_double)
        assert outputs.device == device
        report = air.link_report(model, batches)
        air.export_links(model, "links.npz")
        with np.load("links.npz") as file:
            shapes = {key: file[key].shape for key in file}
        model.train()(inputs).square().sum().backward()
        return shapes, vars(report["3"]), outputs.cpu()

    here, there = use(torch.device("cpu")), use(DEVICE)
    assert there[0] == here[0]
    agree(there[1], here[1], 0.02)
    close(there[2], here[2], 0.02)


def test_a_model_is_converted_under_a_default_device():
    with DEVICE:
        inputs, channel = torch.randn(64, 8), air.RicianChannel(4, 4, 16)
        solver = air.JointSolver(max_iterations=2)
        model = air.convert(
            nn.Sequential(nn.Linear(8, 4)), channel, inputs, solver=solver, objective="task"
        )
        model = air.retune(model, power_db=60, realisation=1)
        assert air.link_report(model, inputs)["0"].relative_error < 1e-3
        air.export_links(model, "links.npz")


@torch.no_grad()
def test_a_write_through_data_never_gives_old_outputs():
    inputs, solver = torch.randn(64, 8, device=DEVICE), air.JointSolver(max_iterations=2)
    digital, channel = nn.Sequential(nn.Linear(8, 4)).to(DEVICE), air.RicianChannel(4, 4, 16)
    model = air.convert(digital, channel, inputs, solver=solver).eval()
    model(inputs)
    model[0].combiners.data.mul_(2)
    assert model(inputs).isnan().all() and model.eval()(inputs).isfinite().all()


def test_a_batch_is_moved_in_any_form_unless_the_user_has_placed_it():
    model, ones = nn.Linear(2, 2).to(DEVICE), torch.ones(3, 2)
    batch = UserDict(x=ones.double(), name="a"), [pack_sequence([ones])]
    named, (packed,) = on_device_of(model, batch)
    assert (named["x"].device, named["name"], packed.data.device) == (DEVICE, "a", DEVICE)
    assert packed.batch_sizes.is_cpu and batch[0]["x"].is_cpu
    placed = {"x": ones.to(DEVICE), "lengths": torch.tensor([3])}
    assert on_device_of(model, placed) is placed
    assert on_device_of(nn.Sequential(model, nn.Linear(2, 2)), ones) is ones


def test_mutual_coupling_stays_on_the_device():
    channel = air.ArrayChannel(signal(8, 3), signal(2, 8), g=signal(8, 8) / 8)
    here, there = air.ParallelMedium(channel), air.ParallelMedium(channel).to(DEVICE)
    for medium, sent in ((here, signal(5, 3)), (there, signal(5, 3).to(DEVICE))):
        medium(sent).abs().sum().backward()
    close(there.setting.grad.cpu(), here.setting.grad)
