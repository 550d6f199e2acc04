"""Lightning's own callbacks, schedules and options work in a run as they do anywhere."""

import math
from pathlib import Path

import pytest
import torch
from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import LambdaCallback
from support import QUICK, checkpoint, rows_of, weights
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from airfc_lightning import runs
from airfc_lightning.training import Classifier

CALLBACKS = "lightning.pytorch.callbacks"


def logged(folder, name):
    (path,) = Path(folder).glob("logs/csv/*/metrics.csv")
    return [float(row[name]) for row in rows_of(path) if row.get(name)]


@pytest.mark.parametrize(
    ("limits", "steps"),
    [
        ({"max_steps": 10}, 10),
        ({"max_epochs": 3}, 12),
        ({"max_epochs": 3, "max_steps": 100}, 12),
        ({"max_epochs": 3, "accumulate_grad_batches": 3}, 6),
    ],
)
def test_the_rate_is_one_cosine_over_the_whole_run(limits, steps):
    rates = []
    watch = LambdaCallback(
        on_before_optimizer_step=lambda _, __, own: rates.append(own.param_groups[0]["lr"])
    )
    loader = DataLoader(TensorDataset(torch.randn(8, 3), torch.arange(8) % 2), batch_size=2)
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    Trainer(callbacks=[watch], **limits, **quiet).fit(Classifier(nn.Linear(3, 2)), loader)
    expected = [0.0015 * (1 + math.cos(math.pi * step / steps)) for step in range(steps)]
    assert rates == pytest.approx(expected)


def test_a_run_may_end_by_steps_alone_and_its_surface_has_its_own_rate(train):
    options = "trainer.max_epochs=-1 +trainer.max_steps=18 +trainer.log_every_n_steps=1"
    train("run", *options.split(), "callbacks=lr_monitor", "optimizer.surface_lr=0.06")
    assert checkpoint("run")["global_step"] == 18
    cosine = [(1 + math.cos(math.pi * step / 18)) / 2 for step in range(18)]
    assert logged("run", "lr-Adam/pg1") == pytest.approx([0.003 * share for share in cosine])
    assert logged("run", "lr-Adam/pg2") == pytest.approx([0.06 * share for share in cosine])
    (surface,) = checkpoint("run")["optimizer_states"][0]["param_groups"][1]["params"]
    assert checkpoint("run")["optimizer_states"][0]["state"][surface]["exp_avg"].shape == (100,)


@pytest.mark.parametrize("extra", [(), ("callbacks.model_checkpoint.save_weights_only=true",)])
def test_eval_opens_the_best_checkpoint(train, extra):
    worst = ("callbacks=model_checkpoint", "callbacks.model_checkpoint.mode=max", *extra)
    last = train("run", *worst, "trainer.max_epochs=3")
    first = runs.run("checkpoint=run/checkpoints/best.ckpt", QUICK[-1]).metrics
    assert first["val/loss"] == pytest.approx(float(rows_of("run/curves.csv")[0]["val/loss"]))
    assert first["test/loss"] > last["test/loss"]
    with pytest.raises(ValueError, match="would be lost"):
        runs.run("checkpoint=run/checkpoints/best.ckpt", "hydra.run.dir=run")


def test_weight_averaging_keeps_its_rate_and_what_is_tested_is_what_is_saved(train, evaluate):
    swa = [f"_target_={CALLBACKS}.StochasticWeightAveraging", "swa_lrs=0.01", "swa_epoch_start=2"]
    swa = [f"callbacks.swa.{key}" for key in (*swa, "annealing_epochs=1")]
    metrics = train("run", *swa, "trainer.max_epochs=4")
    saved = checkpoint("run")
    assert saved["optimizer_states"][0]["param_groups"][0]["lr"] == pytest.approx(0.01)
    average = saved["callbacks"]["StochasticWeightAveraging"]["average_model_state"]
    assert torch.equal(weights("run")["network.head.weight"], average["network.head.weight"])
    assert evaluate("run", QUICK[-2]) == metrics
    assert metrics["val/loss"] != pytest.approx(saved["curves"][-1]["val/loss"])


def test_early_stopping_watches_the_training_loss_and_a_sweep_does_not_train_on(command):
    stopping = ["monitor=train/loss", "mode=max", "patience=1"]
    sweep = ["-m", *QUICK, "trainer.max_epochs=-1", "callbacks=early_stopping", "hydra.sweep.dir=s"]
    sweep += [f"callbacks.early_stopping.{key}" for key in stopping]
    command("train", *sweep)
    Path("s/0/metrics.json").unlink()
    command("train", *sweep)
    assert len(rows_of("s/0/curves.csv")) == 2 and checkpoint("s/0")["global_step"] == 24


def test_validation_now_and_then_leaves_gaps_and_the_result_is_of_the_last_weights(train):
    metrics = train("run", "+trainer.check_val_every_n_epoch=2", "trainer.max_epochs=3")
    assert [bool(row["val/loss"]) for row in rows_of("run/curves.csv")] == [False, True, False]
    assert metrics == pytest.approx(train("always", "trainer.max_epochs=3"))


def test_a_profiler_reports_and_a_fast_dev_run_takes_one_batch(train, caplog, monkeypatch):
    monkeypatch.setattr("logging.Logger.callHandlers", lambda _, own: caplog.handler.emit(own))
    metrics = train("run", "+trainer.profiler=simple", "+trainer.fast_dev_run=true")
    assert "Profiler Report" in caplog.text and metrics["test/samples"] == 32


@pytest.mark.parametrize(
    "logger",
    ["logger=tensorboard", "logger._target_=lightning.pytorch.loggers.TensorBoardLogger"],
)
def test_tensorboard_shows_losses_results_and_settings(train, logger):
    metrics = train("run", logger, "trainer.max_epochs=2")
    (folder,) = {path.parent for path in Path("run").rglob("events.*")}
    events = EventAccumulator(str(folder)).Reload()
    assert len(events.Scalars("train/loss")) == len(events.Scalars("val/loss")) == 2
    assert events.Scalars("test/accuracy")[-1].value == pytest.approx(metrics["test/accuracy"])
    assert b"P_max_db" in b"".join(events.PluginTagToContent("hparams").values())


def test_a_users_callback_has_a_logger_in_training_and_in_the_test(train):
    Path("own_callback.py").write_text(
        "from lightning.pytorch import Callback\n"
        "class Note(Callback):\n"
        "    def on_train_end(self, trainer, module):\n"
        "        trainer.logger.log_metrics({'note': 1})\n"
        "    def on_test_end(self, trainer, module):\n"
        "        trainer.logger.log_metrics({'note': 2})\n"
    )
    train("run", "callbacks.note._target_=own_callback.Note")
    assert logged("run", "note") == [1, 2]
