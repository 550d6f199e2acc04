"""No figure stands for another link, another stage or another job."""

from pathlib import Path

import pytest
import torch
from support import QUICK

from airfc_lightning import runs
from airfc_lightning.config.composing import compose, plain
from airfc_lightning.config.schema import RunSettings, parse
from airfc_lightning.runs.fingerprint import fingerprint
from airfc_lightning.runs.folder import RunFolder
from airfc_lightning.runs.monitor import objective


def test_a_probed_run_is_tested_with_its_phases_and_judged_on_the_new_link():
    trained = runs.run(*QUICK, "mode=distributed", "ris=unit")
    saved = f"checkpoint={trained.folder}/checkpoints/last.ckpt", *QUICK[-2:]
    weak = runs.run(
        *saved, "ris=quantized", "ris.bits=3", "link.P_max_db=-60", "monitor=val/link/snr_db"
    )
    assert torch.equal(weak.network.link.medium.setting, trained.network.link.medium.setting)
    assert weak.metrics["val/loss"] > 2 * trained.metrics["val/loss"]
    name = objective("link/snr_db", weak.metrics)
    assert weak.metrics["link/snr_db"] != weak.metrics[name] < -30


@pytest.mark.parametrize("monitor", ["teacher/accuracy", "emulation/sum_error", "cost/energy"])
def test_no_figure_of_the_test_is_optimised(monitor):
    with pytest.raises(ValueError, match=r"one of: val/loss\.$"):
        objective(monitor, ["data", "test/loss", "val/loss", monitor])


@pytest.mark.parametrize("section", ["network", "medium", "solver"])
def test_a_changed_file_of_a_part_makes_another_job(section):
    table, folder = Path("table.txt"), RunFolder(Path("job").absolute())
    table.write_text("1")
    own = "network._target_=own.Net", f"+{section}.table={table}"
    settings = parse(RunSettings, plain(compose("train", [*QUICK, *own])))
    folder.claim(settings)
    folder.metrics.write_text("{}")
    assert folder.is_finished(settings)
    table.write_text("2")
    assert not folder.is_finished(settings)
    (folder.path / ".fingerprint").write_text(fingerprint(settings, as_released=True))
    assert folder.is_finished(settings)


def test_jobs_that_differ_cannot_share_a_folder(command):
    with pytest.raises(SystemExit, match="would share the folder"):
        command("train", "-m", *QUICK, "ris.L=1,2", "hydra.sweep.subdir=${seed}")
