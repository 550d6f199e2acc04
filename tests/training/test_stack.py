"""A stacked job is the same job alone."""

import math
from pathlib import Path

import pytest
import torch
from support import QUICK, checkpoint, close, weights

from airfc_lightning.cli import fitting
from airfc_lightning.cli.app import compose, plain
from airfc_lightning.cli.folder import RunFolder
from airfc_lightning.cli.job import Job
from airfc_lightning.cli.schema import RunSettings, parse
from airfc_lightning.cli.stacking import plan_stacks
from airfc_lightning.training.stack import StackCheckpoints

VARIED = (
    "",
    "seed=1 link.P_max_db=-10 ris.M=13 ris.L=5",
    "channel.K_db=-inf link.noise_db=5 channel.gain_db=-9 ris.M=40",
)


def jobs_for(name, common, varied=VARIED):
    configs = (compose("train", [*QUICK, *common.split(), *own.split()]) for own in varied)
    return [
        (parse(RunSettings, plain(config)), RunFolder(Path(name, str(n)).absolute()))
        for n, config in enumerate(configs)
    ]


@pytest.mark.parametrize(
    "common",
    [
        "ris=unit",
        "ris=relaxed link.budget=per_sample channel.coherence=5",
        "ris=fixed impairments.estimation.error_db=-10 impairments.ageing.doppler_hz=9",
        "mode=distributed link.whiten=true impairments.mismatch.std_deg=9",
    ],
)
def test_a_stacked_job_equals_the_job_alone(common):
    common += " trainer.precision=64-true trainer.max_epochs=2"
    fitting.fit_stack(stacked := jobs_for("stacked", common))
    for (settings, folder), (_, alone) in zip(stacked, jobs_for("alone", common), strict=True):
        Job(settings, alone, draws=False).run()
        for key, value in weights(alone.path).items():
            close(weights(folder.path)[key], value, 1e-7)
        for row, expected in zip(
            checkpoint(folder.path)["curves"], checkpoint(alone.path)["curves"], strict=True
        ):
            assert row == pytest.approx(expected)


def test_a_stack_that_was_stopped_goes_on_exactly(monkeypatch):
    common, write = "mode=distributed link.whiten=true trainer.max_epochs=2", StackCheckpoints.write
    fitting.fit_stack(jobs_for("whole", common))

    def write_and_stop(self, content):
        write(self, content)
        raise RuntimeError("stopped")

    with monkeypatch.context() as patch, pytest.raises(RuntimeError, match="stopped"):
        patch.setattr(StackCheckpoints, "write", write_and_stop)
        fitting.fit_stack(jobs_for("parts", common))
    assert len(checkpoint("parts/1")["curves"]) == 1
    fitting.fit_stack(jobs_for("parts", common))
    assert checkpoint("parts/1")["curves"] == checkpoint("whole/1")["curves"]
    assert all(
        torch.equal(value, weights("parts/1")[key]) for key, value in weights("whole/1").items()
    )


def test_a_job_that_diverges_does_not_touch_the_others(monkeypatch):
    fitting.fit_stack(jobs_for("clean", "link.whiten=true"))
    build = fitting.build_air_network

    def poisoned(settings, *arguments):
        network = build(settings, *arguments)
        network.mixer.weight.data *= math.nan if settings.seed == 1 else 1
        return network

    monkeypatch.setattr(fitting, "build_air_network", poisoned)
    fitting.fit_stack(jobs_for("mixed", "link.whiten=true"))
    assert not Path("mixed/1/checkpoints").exists()
    assert all(
        torch.equal(value, weights("mixed/2")[key]) for key, value in weights("clean/2").items()
    )


def test_only_jobs_that_share_a_graph_are_stacked():
    others = (
        "mode=distributed",
        "mode=distributed seed=1",
        "mode=emulation",
        "optimizer.lr=0.1",
        "+trainer.gradient_clip_val=1",
    )
    jobs = [Job(*job) for job in jobs_for("runs", "", VARIED + others)]
    stacks = plan_stacks(jobs, workers=1, max_stack=32)
    assert [sorted(jobs.index(job) for job in stack) for stack in stacks] == [[0, 1, 2], [3, 4]]
