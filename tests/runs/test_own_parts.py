"""A user's data module, network and whole module."""

import sys
from pathlib import Path

import pytest
import torch
from support import QUICK, rows_of

from airfc_lightning import AirLinear, ComplexLinear, runs

PARTS = """
import torch
from lightning.pytorch import LightningDataModule, LightningModule
from torch import nn
from torch.utils.data import DataLoader, random_split

from airfc_lightning import penalty


class Points(LightningDataModule):
    def __init__(self, batch_size: int, regression: bool = False):
        super().__init__()
        self.save_hyperparameters()

    def setup(self, stage):
        x = torch.randn(480, 4, dtype=torch.complex64, generator=torch.Generator().manual_seed(0))
        items = list(zip(x, (x[:, 0].real > 0).long()))
        if self.hparams.regression:
            items = [{"id": n, "x": own, "y": own[:2] * 1j} for n, own in enumerate(x)]
        self.sets = random_split(items, [320, 80, 80])

    def train_dataloader(self):
        return DataLoader(self.sets[0], self.hparams.batch_size, shuffle=True)

    def val_dataloader(self):
        return DataLoader(self.sets[1], self.hparams.batch_size)

    def test_dataloader(self):
        return DataLoader(self.sets[2], self.hparams.batch_size)


class Network(nn.Module):
    def __init__(self, link):
        super().__init__()
        self.first, self.second = link(4, 4), link(4, 2)

    def forward(self, x):
        return self.second(self.first(x)).real


def digital_only():
    return nn.Sequential(nn.Flatten(), nn.Linear(784, 10))


class Regressor(LightningModule):
    seen = {"train": set(), "val": set(), "test": set()}

    def __init__(self, link, weight: float = 1.0):
        super().__init__()
        self.save_hyperparameters()
        self.link = link(4, 2)

    def error(self, batch, stage):
        self.seen[stage].update(batch["id"].tolist())
        error = (self.link(batch["x"]) - batch["y"]).abs().square().mean()
        self.log(f"{stage}/mse", error, batch_size=len(batch["x"]))
        return error

    def training_step(self, batch, index):
        self.log("index", float(index))
        return self.error(batch, "train") + self.hparams.weight * penalty(self)

    def validation_step(self, batch, index):
        self.error(batch, "val")

    def test_step(self, batch, index):
        self.error(batch, "test")
"""
COMMON = (
    "data._target_=own_parts.Points",
    "data.batch_size=16",
    "trainer.max_epochs=3",
    "optimizer.lr=0.05",
    "link.budget=per_sample",
    "channel.K_db=-10",
)
NETWORK = (*COMMON, "network._target_=own_parts.Network")
MODULE = (*COMMON, "module._target_=own_parts.Regressor", "+data.regression=true")


@pytest.fixture(autouse=True)
def own_parts(seeded_and_elsewhere, monkeypatch):
    Path("own_parts.py").write_text(PARTS)
    monkeypatch.setattr("airfc_lightning.runs.loading._vouched", set())
    yield
    sys.modules.pop("own_parts", None)


@pytest.mark.parametrize("mode", ["digital", "centralized", "distributed", "emulation"])
def test_a_network_that_names_link_learns_the_users_data_in_every_mode(mode):
    run = runs.run(*NETWORK, f"mode={mode}", "solver=joint")
    assert run.metrics["test/accuracy"] > 0.85 and run.metrics["data"] == "own_parts.Points"
    assert ("teacher/accuracy" in run.metrics) == (mode == "emulation")
    first, second = run.network.first, run.network.second
    if mode == "digital":
        assert isinstance(first, ComplexLinear)
    elif mode != "emulation":
        assert isinstance(first, AirLinear) and first.distributed == (mode == "distributed")
        assert not torch.allclose(first.precoder.weight, second.precoder.weight, atol=0.1)
    loaded = dict(runs.load(run.folder).network.named_parameters())
    assert all(torch.equal(own, loaded[key]) for key, own in run.network.named_parameters())


@pytest.mark.parametrize("mode", ["centralized", "distributed", "emulation"])
def test_what_a_module_logs_is_recorded_and_no_test_sample_is_trained_on(mode):
    run = runs.run(*MODULE, f"mode={mode}", "solver=joint", "seed=3", "hydra.run.dir=run")
    assert run.metrics["test/mse"] < 0.1 and run.metrics["link/radiated_power"] < 13
    seen = run.network.seen
    assert len(seen["test"]) == 80 and not seen["test"] & (seen["train"] | seen["val"])
    named = [text for text in MODULE if "_target_" in text]
    assert runs.run("checkpoint=run/checkpoints/last.ckpt", *named).metrics == run.metrics
    if mode == "emulation":
        assert run.metrics["teacher/mse"] < run.metrics["test/mse"]
        return
    rows = rows_of("run/curves.csv")
    assert [float(row["index"]) for row in rows] == [9.5] * 3
    assert float(rows[-1]["val/mse"]) == run.metrics["val/mse"] < float(rows[0]["train/mse"])


def test_a_module_resumes_exactly():
    common = (*MODULE, "mode=distributed", "optimizer.decay_epochs=3")
    whole = runs.run(*common)
    runs.run(*common, "trainer.max_epochs=1", "hydra.run.dir=first")
    assert runs.run(*common, "resume=first/checkpoints/last.ckpt").metrics == whole.metrics


@pytest.mark.slow
def test_a_sweep_plots_the_monitored_metric(command, monkeypatch):
    drawn = []
    monkeypatch.setattr("airfc_lightning.sweeps.summary.write_plot", lambda *a: drawn.append(a))
    sweep = ("-m", "link.P_max_db=-30,10", "hydra.sweep.dir=sweep")
    command("train", *MODULE, *sweep)
    command("train", *MODULE, *sweep, "monitor=val/mse")
    weak, strong = (float(row["test/mse"]) for row in rows_of("sweep/summary.csv"))
    assert weak > 2 * strong and [call[0].ys[0] for call in drawn] == ["test/mse", "val/mse"]
    assert len(list(Path("sweep").glob("*/metrics.json"))) == 2


def test_a_saved_module_needs_its_class_imported_or_named(command):
    command("train", *MODULE, "trainer.max_epochs=1", "hydra.run.dir=run")
    assert type(runs.load("run").network).__name__ == "Regressor"
    del sys.modules["own_parts"]
    with pytest.raises(ValueError, match=r"own_parts\.Regressor"):
        runs.load("run")
    assert runs.load("run", "own_parts.Regressor").metrics["test/mse"] > 0


def test_a_forgotten_penalty_and_unused_keys_are_pointed_out(warnings_logged):
    runs.run(*MODULE, "+module.weight=0", "link.P_max_db=-30", "penalty.power=5")
    assert "penalty.power is not used" in warnings_logged[0]
    assert "Add penalty(self)" in warnings_logged[-1]


@pytest.mark.parametrize(
    ("overrides", "said"),
    [
        ((*QUICK, "network._target_=own_parts.digital_only", "mode=distributed"), "named link"),
        ((*NETWORK, "+data.regression=true"), "module._target_"),
        (COMMON, "network._target_"),
        ((*NETWORK, "network.layers=first"), "places its links"),
        ((*MODULE, "network._target_=own_parts.Network"), "would not be used"),
        ((*MODULE, "mode=emulation", "solver.objective=task"), "forward"),
        ((*MODULE, "+module.colour=1"), "module.colour"),
        (("+data.colour=1",), "data.colour"),
    ],
)
def test_what_cannot_work_is_refused(overrides, said):
    with pytest.raises(ValueError, match=said):
        runs.run(*overrides)
