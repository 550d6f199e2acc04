"""GPUs without a GPU: a stand-in device, and a CUDA that is only counted."""

import multiprocessing
import os
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch
from joblib import Parallel
from support import QUICK, signal
from torch.utils.checkpoint import checkpoint

from airfc_lightning import AirLinear, RicianChannel, runs
from airfc_lightning.layers import wide
from airfc_lightning.link import power, replay
from airfc_lightning.runs import gpus

OWN = """
from torch import nn

class Net(nn.Sequential):
    def __init__(self):
        super().__init__(nn.Flatten(), nn.Linear(784, 10))
"""


@pytest.mark.slow
def test_everything_runs_on_a_stand_in_device():
    here = Path(__file__).parent
    paths = os.pathsep.join([str(here), *filter(None, [os.environ.get("PYTHONPATH")])])
    command = [sys.executable, "-m", "pytest", "-q", "--tb=short", "-p", "no:cacheprovider"]
    done = subprocess.run(
        [*command, "--basetemp=cases", here / "stand_in_cases.py"],
        env=os.environ | {"PYTHONPATH": paths},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stdout + done.stderr


@pytest.fixture
def four_gpus(monkeypatch):
    cuda = SimpleNamespace(is_available=lambda: True, device_count=lambda: 4)
    monkeypatch.setattr(gpus, "torch", SimpleNamespace(cuda=cuda))


def trainer(devices=1, accelerator="auto"):
    return SimpleNamespace(devices=devices, accelerator=accelerator)


@pytest.mark.parametrize(
    ("launcher", "override", "workers"),
    [
        ("stacked", "seed=0", 4),
        ("stacked", "hydra.launcher.n_jobs=7", 7),
        ("joblib", "trainer.devices=[1],[3]", 2),
    ],
)
def test_a_sweep_has_a_worker_for_each_gpu(
    four_gpus, command, monkeypatch, launcher, override, workers
):
    asked = []

    def start(parallel, jobs):
        asked.append(parallel.n_jobs)
        raise RuntimeError("There are no GPUs to run on.")

    monkeypatch.setattr(Parallel, "__call__", start)
    with pytest.raises(SystemExit):
        command("train", "-m", f"hydra/launcher={launcher}", *QUICK, override)
    assert asked == [workers]


def test_jobs_that_name_their_devices_get_no_more_workers_than_those(four_gpus):
    assert gpus.gpu_workers([trainer([3]), trainer([3])]) == 1
    assert gpus.gpu_workers([trainer(), trainer(2)]) == gpus.gpu_workers([trainer("auto")]) == 1
    assert gpus.gpu_workers([trainer(accelerator="mps")]) == 1
    assert gpus.gpu_workers([trainer(accelerator="cpu")]) is None


def test_each_live_worker_takes_another_gpu(four_gpus, monkeypatch):
    assert gpus.one_device(trainer()) == 1
    monkeypatch.setattr(multiprocessing, "parent_process", object)
    places, taken = [], []

    def start_worker():
        gpus._own_place.cache_clear()
        taken.extend(gpus.one_device(trainer()))
        places.append(gpus._own_place())

    for _ in range(5):
        start_worker()
    places[2][1].release()
    start_worker()
    gpus._own_place.cache_clear()
    assert taken == [0, 1, 2, 3, 0, 2]
    assert gpus.one_device(trainer([3, 1])) == [3]
    assert gpus.one_device(trainer(accelerator="cpu")) == 1


def test_load_leaves_the_cuda_generator_alone_and_run_puts_it_back(monkeypatch):
    seeds = []
    monkeypatch.setattr(torch.cuda, "manual_seed_all", seeds.append)
    Path("on_any_device.py").write_text(OWN)
    torch.manual_seed(77)
    runs.run(*QUICK, "mode=digital", "network._target_=on_any_device.Net", "hydra.run.dir=run")
    assert len(set(seeds)) > 2 and seeds[-1] == 77
    seeds.clear()
    runs.load("run")
    assert not seeds


@pytest.mark.parametrize("size", [0.0, 1e-30, 1.0, 1e30])
def test_a_norm_without_float64_keeps_the_range_of_float32(monkeypatch, size):
    for module in (wide, power):
        monkeypatch.setattr(module, "widest_real", lambda device: torch.float32)
    norm = power._norm(torch.tensor([3 * size, 4j * size]))
    assert norm.dtype == torch.float32 and float(norm) == pytest.approx(5 * size, rel=1e-6, abs=0)


@pytest.mark.parametrize("reentrant", [False, True])
def test_without_a_private_call_only_checkpointing_is_refused(monkeypatch, reentrant):
    assert not replay._MISSING
    monkeypatch.delattr(torch._C, "_current_autograd_node")
    monkeypatch.setattr(replay, "_MISSING", [*filter(replay._is_missing, replay._PRIVATE_CALLS)])
    layer, inputs = AirLinear(4, 4, RicianChannel(4, 4)), signal(3, 4).requires_grad_()
    layer(inputs).abs().sum().backward()
    assert inputs.grad.any()
    with pytest.raises(RuntimeError, match=r"needs torch\._C\._current_autograd_node"):
        checkpoint(layer, inputs, use_reentrant=reentrant).abs().sum().backward()
