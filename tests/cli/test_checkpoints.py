import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from support import QUICK, ROOT, Trap, checkpoint, close, rows_of, weights

from airfc_lightning import FileChannel, solve
from airfc_lightning.errors import InputError
from airfc_lightning.reports.records import read_metrics

FIXTURES = ROOT / "tests/fixtures"


@pytest.mark.parametrize(
    "overrides",
    [
        "optimizer.schedule=constant ris=relaxed link.budget=per_sample channel.coherence=5",
        "optimizer.decay_epochs=4 mode=distributed link.whiten=true "
        "impairments.ageing.doppler_hz=20",
    ],
)
def test_resuming_gives_the_very_same_weights(train, overrides):
    whole = train("whole", *overrides.split(), "trainer.max_epochs=4")
    train("half", *overrides.split(), "trainer.max_epochs=2")
    # The other settings come from the checkpoint.
    assert train("rest", "resume=half/checkpoints/last.ckpt", "trainer.max_epochs=4") == whole
    assert all(torch.equal(value, weights("rest")[key]) for key, value in weights("whole").items())
    assert [row["epoch"] for row in rows_of("rest/curves.csv")] == ["1", "2", "3", "4"]
    assert rows_of("rest/curves.csv") == rows_of("whole/curves.csv")


def test_resuming_under_another_link_is_refused(train, refusal):
    train("run")
    assert "link.P_max_db=10" in refusal(
        "train", "resume=run/checkpoints/last.ckpt", "link.P_max_db=0"
    )


@pytest.mark.parametrize(
    "overrides",
    [
        "mode=digital",
        "channel=indoor ris=quantized ris.bits=2",
        "mode=distributed channel.coherence=2",
    ],
)
def test_eval_repeats_the_test_exactly(train, evaluate, overrides):
    assert train("run", *overrides.split()) == evaluate("run")


@pytest.mark.slow
def test_eval_takes_another_power_noise_or_channel(train, evaluate):
    trained = train("run", "ris.L=5", "trainer.limit_train_batches=60")
    shifted = evaluate("run", "link.P_max_db=40", "link.noise_db=30")
    assert shifted["test/loss"] == pytest.approx(trained["test/loss"], rel=1e-4)
    assert shifted["link/radiated_power"] == pytest.approx(
        1000 * trained["link/radiated_power"], rel=1e-4
    )
    lossy = evaluate("run", "channel.gain_db=-30", "link.noise_db=-30")
    assert lossy["test/loss"] == pytest.approx(trained["test/loss"], rel=1e-4)
    for change in (
        "link.noise_db=50",
        "seed=1",
        "channel.K_db=-inf",
        "impairments.dead_elements.fraction=1",
    ):
        assert evaluate("run", change)["test/accuracy"] < trained["test/accuracy"] - 0.2
    assert evaluate("run", "ris=quantized", "ris.bits=16")["test/loss"] == pytest.approx(
        trained["test/loss"], rel=1e-3
    )


def test_eval_refuses_what_training_fixed(train, refusal):
    train("run")
    for change in ("mode=digital", "ris.M=50", "link.budget=per_sample"):
        assert "last.ckpt" in refusal("evaluate", "checkpoint=run/checkpoints/last.ckpt", change)


def test_eval_never_overwrites_the_run(train, refusal):
    metrics = train("run")
    assert "lost" in refusal(
        "evaluate", "checkpoint=run/checkpoints/last.ckpt", "link.noise_db=60", "hydra.run.dir=run"
    )
    assert read_metrics(Path("run/metrics.json"))["test/loss"] == metrics["test/loss"]


def test_bad_checkpoints_are_refused_and_run_no_code(train, refusal):
    train("run")
    good = checkpoint("run")
    Path("truncated.ckpt").write_bytes(Path("run/checkpoints/last.ckpt").read_bytes()[:5000])
    torch.save({"state_dict": {}}, "foreign.ckpt")
    torch.save(good | {"extra": Trap()}, "pickled.ckpt")
    torch.save(good | {"format_version": good["format_version"] + 1}, "newer.ckpt")
    torch.save({key: value for key, value in good.items() if key != "curves"}, "partial.ckpt")
    for name in ("truncated", "foreign", "pickled", "newer", "partial", "absent"):
        assert f"{name}.ckpt" in refusal("evaluate", f"checkpoint={name}.ckpt")
        assert f"{name}.ckpt" in refusal("train", *QUICK, "mode=emulation", f"teacher={name}.ckpt")
    planted = {"callbacks": "${oc.create:{_target_:os.mkdir,path:sprung}}"}
    config = good["config"] | {"trainer": good["config"]["trainer"] | planted}
    torch.save(good | {"config": config}, "planted.ckpt")
    assert "planted.ckpt" in refusal("train", "resume=planted.ckpt", "trainer.max_epochs=2")
    good["config"]["ris"] |= {"_target_": "os.mkdir", "path": "sprung"}
    torch.save(good, "targeted.ckpt")
    assert "os.mkdir" in refusal("evaluate", "checkpoint=targeted.ckpt")
    assert not Path("sprung").exists()


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs Linux's /dev/full")
def test_a_full_disk_is_an_error_that_spares_the_checkpoint(train, refusal, monkeypatch):
    train("run")
    before, replace = Path("run/checkpoints/last.ckpt").read_bytes(), Path.open

    def full(path, mode="r", *arguments, **options):
        is_checkpoint = mode == "wb" and path.parent.name == "checkpoints"
        return replace(Path("/dev/full") if is_checkpoint else path, mode, *arguments, **options)

    monkeypatch.setattr(Path, "open", full)
    message = refusal(
        "train", "resume=run/checkpoints/last.ckpt", "trainer.max_epochs=2", "hydra.run.dir=run"
    )
    assert "No space" in message and Path("run/checkpoints/last.ckpt").read_bytes() == before


def test_a_version_1_run_still_opens_and_resumes(evaluate, train):
    shutil.copytree(FIXTURES / "run_v1", "old")
    stored = read_metrics(Path("old/metrics.json"))
    assert evaluate("old")["test/loss"] == pytest.approx(stored["test/loss"], rel=1e-4)
    train("more", "resume=old/checkpoints/last.ckpt", "trainer.max_epochs=2")
    assert len(rows_of("more/curves.csv")) == 2


def test_a_version_1_solution_still_opens():
    stored = np.load(FIXTURES / "solution_v1.npz")
    found = solve(np.eye(3), FileChannel(FIXTURES / "solution_v1.npz"))
    close(found.sum_error, stored["weight_error"] + stored["noise_error"], 1e-2)


def test_newer_metrics_and_solutions_are_refused():
    Path("metrics.json").write_text('{"format_version": 2}')
    np.savez("link.npz", **dict(np.load(FIXTURES / "solution_v1.npz")) | {"format_version": 2})
    with pytest.raises(InputError, match="Upgrade"):
        read_metrics(Path("metrics.json"))
    with pytest.raises(InputError, match="Upgrade"):
        FileChannel("link.npz")


def test_a_version_1_config_still_runs(command):
    command(
        "train",
        "--config-dir",
        FIXTURES / "run_v1",
        "--config-name",
        "config",
        "hydra.run.dir=again",
    )
    assert read_metrics(Path("again/metrics.json"))["test/samples"] == 6 * 32
