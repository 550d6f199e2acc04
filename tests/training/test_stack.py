"""A stacked job is the same job alone."""

import math
from pathlib import Path

import pytest
import torch
from support import QUICK, checkpoint, close, weights

from airfc_lightning import Realisation
from airfc_lightning.config.composing import compose, plain
from airfc_lightning.config.schema import RunSettings, parse
from airfc_lightning.runs.folder import RunFolder
from airfc_lightning.runs.job import Job
from airfc_lightning.sweeps.batching import plan_batches
from airfc_lightning.sweeps.stack_fitting import fit_stack, fit_stacks
from airfc_lightning.training.stack_checkpoints import StackCheckpoints

VARIED = (
    "",
    "seed=1 link.P_max_db=-10 ris.M=13 ris.L=5",
    "channel.K_db=-inf link.noise_db=5 channel.gain_db=-9 ris.M=40",
)
IN_GROUPS = ("ris.M=12", "seed=1 link.P_max_db=20 link.noise_db=-5 ris.M=40 ris.L=5")


def jobs_for(name, common, varied=VARIED):
    configs = (compose("train", [*QUICK, *common.split(), *own.split()]) for own in varied)
    return [
        Job(
            parse(RunSettings, plain(config)),
            RunFolder(Path(name, str(n)).absolute()),
            continues=True,
            draws=False,
        )
        for n, config in enumerate(configs)
    ]


@pytest.mark.slow
@pytest.mark.parametrize(
    "common",
    [
        "ris=unit optimizer.surface_lr=0.05 link.transceiver=diagonal",
        "ris=relaxed link.budget=per_sample channel.coherence=5",
        "ris=fixed impairments.estimation.error_db=-10 impairments.ageing.doppler_hz=9",
        "mode=distributed ris=unit",
        "mode=distributed channel.coherence=5 channel.direct_db=0",
        "mode=distributed link.whiten=true impairments.mismatch.std_deg=9",
        "ris=active link.budget=per_sample impairments.phase_error.std_deg=9",
        "mode=distributed ris=active ris.power_db=15",
        "mode=distributed ris=unit link.transmitters=7 link.N_tx=7 link.budget=per_sample "
        "impairments.sync.std_deg=9 impairments.silence.probability=0.1",
        "ris=connected ris.group=4",
        "mode=distributed impairments.amplifier.backoff_db=2 impairments.dac.bits=4 "
        "impairments.adc.bits=4",
        "ris=table ris.path=cell.csv",
    ],
)
def test_a_stacked_job_equals_the_job_alone(common):
    common += " trainer.precision=64-true trainer.max_epochs=2"
    Path("cell.csv").write_text("0,-1,40\n1,-9,170\n2,-2,-60\n")
    varied = IN_GROUPS if "ris=connected" in common or "ris=active" in common else VARIED
    fit_stack(stacked := jobs_for("stacked", common, varied))
    for job, twin in zip(stacked, jobs_for("alone", common, varied), strict=True):
        twin.run()
        folder, alone = job.folder, twin.folder
        for key, value in weights(alone.path).items():
            close(weights(folder.path)[key], value, 1e-7)
        for row, expected in zip(
            checkpoint(folder.path)["curves"], checkpoint(alone.path)["curves"], strict=True
        ):
            assert row == pytest.approx(expected)


def test_jobs_never_get_each_others_bits_back_off_or_faults(monkeypatch):
    keys = "adc.bits=2", "adc.bits=3", "dac.bits=2", "amplifier.backoff_db=0"
    keys += "sync.std_deg=5", "sync.std_deg=9", "silence.probability=0.1"
    varied = [f"impairments.{key}" for key in (*keys, "amplifier.backoff_db=3", keys[0])]
    jobs, stacks = jobs_for("runs", "link.N_tx=2 link.N_rx=2", varied), []
    assert [batch for batch in plan_batches(jobs, 1) if batch[1:]] == [[jobs[0], jobs[-1]]]
    monkeypatch.setattr("airfc_lightning.sweeps.stack_fitting.fit_stack", stacks.append)
    fit_stacks(jobs)
    assert stacks == [[jobs[0], jobs[-1]]]


def test_a_stack_keeps_h_only_while_it_trains(monkeypatch):
    jobs, carried = jobs_for("runs", "mode=distributed"), []
    media = [job.parts.network.link.medium for job in jobs]
    monkeypatch.setattr(Realisation, "carry", lambda *_: carried.append(1))
    fit_stack(jobs)
    assert not carried
    media[1](torch.ones(1, 49, dtype=torch.complex64))
    assert carried


def test_a_stack_that_was_stopped_goes_on_exactly(monkeypatch):
    # The second epoch starts in the middle of a realisation that the checkpoint brings.
    common = "mode=distributed link.whiten=true channel.coherence=5 trainer.max_epochs=2"
    write = StackCheckpoints.save_checkpoint
    fit_stack(jobs_for("whole", common))

    def write_and_stop(self, *arguments, **options):
        write(self, *arguments, **options)
        raise RuntimeError("stopped")

    with monkeypatch.context() as patch, pytest.raises(RuntimeError, match="stopped"):
        patch.setattr(StackCheckpoints, "save_checkpoint", write_and_stop)
        fit_stack(jobs_for("parts", common))
    assert len(checkpoint("parts/1")["curves"]) == 1
    fit_stack(jobs_for("parts", common))
    assert checkpoint("parts/1")["curves"] == checkpoint("whole/1")["curves"]
    assert all(
        torch.equal(value, weights("parts/1")[key]) for key, value in weights("whole/1").items()
    )


def test_a_job_that_diverges_does_not_touch_the_others():
    fit_stack(jobs_for("clean", "link.whiten=true"))
    mixed = jobs_for("mixed", "link.whiten=true")
    mixed[1].parts.network.mixer.weight.data *= math.nan
    fit_stack(mixed)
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
    jobs = jobs_for("runs", "", VARIED + others)
    batches = [sorted(map(jobs.index, batch)) for batch in plan_batches(jobs, workers=1)]
    assert batches[0] == [0, 1, 2] and sorted(batches[1:]) == [[3, 4], [5], [6], [7]]


def test_a_worker_splits_a_batch_whose_graphs_differ():
    fit_stacks(jobs_for("runs", "", ("seed=0", "channel.direct_db=0", "seed=1")))
    assert [Path(f"runs/{n}/checkpoints").exists() for n in range(3)] == [True, False, True]
