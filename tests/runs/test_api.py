import logging
import os
import random
import signal
import sys
import threading
import warnings
from pathlib import Path

import hydra
import pytest
import torch
from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from lightning.pytorch import Trainer
from support import QUICK, ROOT, weights

from airfc_lightning import runs
from airfc_lightning.data.mnist import load_sample
from airfc_lightning.data.module import ImageData
from airfc_lightning.training import ChannelSchedule, Classifier


def process_state():
    names = ("", "airfc_lightning", "lightning", "lightning.pytorch", "hydra.utils")
    return (
        [(own.level, list(own.handlers), own.propagate) for own in map(logging.getLogger, names)],
        (dict(os.environ), list(sys.path), list(sys.argv), list(warnings.filters), Path.cwd()),
        (torch.get_num_threads(), set(threading.enumerate())),
        (torch.get_rng_state().tolist(), random.getstate()),
        (signal.getsignal(signal.SIGINT), signal.getsignal(signal.SIGTERM)),
        GlobalHydra.instance().is_initialized(),
    )


def test_runs_repeat_raise_and_leave_the_process_as_it_was(train):
    expected = train("command", "ris.L=5")
    before = process_state()
    first, second = (runs.run(*QUICK, "ris.L=5", "threads=2") for _ in range(2))
    for bad, said in (("ris.L=0", "ris.L=0"), ("ris.l=1", "ris.L"), ("-m", "loop")):
        with pytest.raises(ValueError, match=said):
            runs.run(*QUICK, bad)
    runs.load(first.folder)
    assert process_state() == before
    assert first.folder != second.folder and first.settings.ris.L == 5
    assert first.metrics == second.metrics
    assert first.metrics["test/loss"] == pytest.approx(expected["test/loss"], rel=1e-4)


def test_a_run_works_inside_the_users_hydra_app(tmp_path, monkeypatch):
    Path("conf").mkdir()
    Path("conf/train.yaml").write_text("surfaces: 2\n")
    found = []

    @hydra.main(str(tmp_path / "conf"), "train", version_base="1.3")
    def app(config):
        own = HydraConfig.get().runtime.output_dir
        found.append(runs.run(*QUICK, f"ris.L={config.surfaces}").settings.ris.L)
        assert HydraConfig.get().runtime.output_dir == own
        assert hydra.compose("train") == {"surfaces": 2}

    # On Python 3.14 any Hydra app needs this; see docs/install.md.
    monkeypatch.setattr("argparse.ArgumentParser._check_help", lambda *_: None, raising=False)
    monkeypatch.setattr(sys, "argv", ["app", "hydra/job_logging=none", "hydra/hydra_logging=none"])
    app()
    assert found == [2]


@pytest.mark.parametrize(
    "mode", ["digital", "distributed", "emulation solver=joint", "centralized trainer.precision=64"]
)
def test_a_loaded_run_is_the_run(mode, monkeypatch):
    made = runs.run(*QUICK, *f"mode={mode}".split(), "link.noise_db=-inf", "hydra.run.dir=run")
    monkeypatch.setattr("airfc_lightning.runs.datasets.load_images", None)
    images = torch.rand(8, 1, 28, 28).to(made.network.head.weight.dtype)
    for path in ("run", "run/checkpoints/last.ckpt"):
        loaded = runs.load(path)
        assert torch.equal(loaded.network(images), made.network(images))
        assert (loaded.metrics, loaded.folder) == (made.metrics, made.folder)
        assert loaded.settings == made.settings


def test_a_classifier_loads_by_its_path_alone_and_works_under_a_stock_trainer():
    made = runs.run(*QUICK, "mode=distributed", "channel.coherence=2", "hydra.run.dir=run")
    classifier = Classifier.load_from_checkpoint("run/checkpoints/last.ckpt")
    limits = {"limit_test_batches": 6, "limit_predict_batches": 6, "limit_train_batches": 2}
    trainer = Trainer(callbacks=[ChannelSchedule(2)], max_epochs=1, logger=False, **limits)
    data = ImageData(load_sample("mnist"), 32)
    (tested,) = trainer.test(classifier, data, verbose=False)
    assert tested["test/loss"] == made.metrics["test/loss"]
    logits = torch.cat(trainer.predict(classifier, data.test_dataloader()))
    assert torch.equal(logits.argmax(1), classifier.verdicts[1])
    _, second = trainer.validate(classifier, [data.val_dataloader()] * 2, verbose=False)
    assert "val/accuracy/dataloader_idx_1" in second
    trainer.fit(classifier, data)
    again = Classifier.load_from_checkpoint(trainer.checkpoint_callback.best_model_path)
    assert torch.equal(again.network.head.weight, classifier.network.head.weight)


def test_a_released_run_loads():
    folder = ROOT / "tests/fixtures/run_v1"
    loaded = runs.load(folder).network.head.weight
    assert torch.equal(loaded, weights(folder)["network.head.weight"])


def test_loading_runs_no_code_that_a_checkpoint_names():
    saved = torch.load(ROOT / "tests/fixtures/run_v1/checkpoints/last.ckpt")
    saved["config"]["ris"] |= {"_target_": "os.mkdir", "path": "sprung"}
    torch.save(saved, "planted.ckpt")
    for load in (runs.load, Classifier.load_from_checkpoint):
        with pytest.raises(ValueError, match=r"os\.mkdir"):
            load("planted.ckpt")
    assert not Path("sprung").exists()
