"""Levels in dBm, folders for checkpoints, repeated values, and near misses of keys."""

from pathlib import Path

import numpy as np
import pytest
import yaml
from support import QUICK, gaussian, rows_of

from airfc_lightning import runs
from airfc_lightning.config.composing import compose, plain
from airfc_lightning.config.overrides import prepare_overrides
from airfc_lightning.config.saved import settings_of
from airfc_lightning.config.schema import parse
from airfc_lightning.reproduction.planning import ReproduceSettings, plan_figures


def settings(*typed, name="train"):
    config = compose(name, prepare_overrides(typed))
    return settings_of(config, config.hydra)


def test_dbm_is_30_above_dbw_and_wins_over_a_group_file(warnings_logged):
    in_dbm = settings("channel=indoor", "link.P_max_dbm=23.1", "link.noise_dbm=-90")
    assert in_dbm == settings("channel=indoor", "link.P_max_db=-6.9", "link.noise_db=-120")
    assert not warnings_logged
    follower = settings("ris=active", "ris.power_db=${link.P_max_db}", "link.P_max_dbm=20")
    assert follower.ris.options["power_db"] == -10
    assert "link.P_max_dbm has no physical meaning" in warnings_logged[0]


@pytest.mark.parametrize(
    ("in_file", "typed", "power_db"),
    [
        ("P_max_dbm", [], -10),
        ("P_max_dbm", ["link.P_max_db=3"], 3),
        ("P_max_db", ["link.P_max_dbm=3"], -27),
    ],
)
def test_the_command_line_wins_over_an_experiment_in_either_unit(in_file, typed, power_db):
    Path("conf/experiment").mkdir(parents=True)
    Path("conf/experiment/own.yaml").write_text(f"# @package _global_\nlink: {{{in_file}: 20}}")
    assert settings("experiment=own", *typed).link.P_max_db == power_db


def test_dbm_is_never_saved_and_wins_over_a_checkpoint(command):
    folder = runs.run(*QUICK, "link.P_max_dbm=20").folder
    saved = yaml.safe_load((folder / "config.yaml").read_text())["link"]
    assert saved["P_max_db"] == -10 and "dbm" not in str(saved)
    assert settings(f"checkpoint={folder}", name="eval").link.P_max_db == -10
    # 10 dBW is also the default, which alone would not replace the saved value.
    assert settings(f"checkpoint={folder}", "link.P_max_dbm=40", name="eval").link.P_max_db == 10
    command("train", "-cd", folder, "-cn", "config", "link.P_max_dbm=0", "hydra.run.dir=again")
    assert yaml.safe_load(Path("again/config.yaml").read_text())["link"]["P_max_db"] == -30


def test_solving_takes_dbm(command, refusal):
    np.save("W.npy", gaussian(3, 3))
    common = "weight=W.npy", "output=link.npz", "ris.M=4"
    command("solve", *common, "link.P_max_dbm=20")
    assert np.linalg.norm(np.load("link.npz")["F1"]) ** 2 == pytest.approx(0.1, rel=1e-3)
    assert "one of them" in refusal("solve", *common, "link.P_max_dbm=20", "link.P_max_db=0")


def test_a_figure_takes_dbm():
    Path("own.yaml").write_text(
        "{title: T, set: {link.P_max_db: 5, link.noise_dbm: -60}, x: link.P_max_dbm, "
        "values: [0, 20], curves: [unit]}"
    )
    config = plain(compose("reproduce", ["output=out", "budget=quick", "figures=[own.yaml]"]))
    (figure,) = plan_figures(parse(ReproduceSettings, config))
    levels = {(run.link.P_max_db, run.link.noise_db) for run in figure.parts[0].runs.values()}
    assert levels == {(-30, -90), (-10, -90)}


def test_a_sweep_keeps_its_dbm_key_and_counts_a_duplicate_once(command, capfd):
    command("train", "-m", *QUICK, "link.P_max_dbm=0,20,20.0", "hydra.sweep.dir=sweep")
    said = capfd.readouterr()
    assert "0 already finished" in said.out and "1 of the 3 jobs are duplicates" in said.err
    assert [row["link.P_max_dbm"] for row in rows_of("sweep/summary.csv")] == ["0", "20"]


@pytest.mark.parametrize(
    ("typed", "said"),
    [
        ("link.P_max_dbm=20 link.P_max_db=10", "Give one of them"),
        ("link.noise_dbm=loud", "link.noise_dbm=loud"),
        ("channel=indoor channel.carrier_hz=3500", "write 3.5 GHz as 3.5e9"),
        ("impairments.phase_error=10", "Set impairments.phase_error.std_deg."),
        ("link=10", "Set link.P_max_db or"),
        ("ris.N=64", "Did you mean ris.M?"),
        ("epochs=3", "Did you mean trainer.max_epochs"),
        ("lr=0.1", "Did you mean optimizer.lr?"),
        ("trainer.batch_size=8", "Did you mean data.batch_size?"),
        ("channel=sim channel.direct_db=0", "not a setting of channel=sim. It needs channel="),
        ("resume=.", "holds no checkpoints/last.ckpt"),
    ],
)
def test_a_refusal_names_the_likely_key_or_unit(refusal, typed, said):
    assert said in refusal("train", *QUICK, *typed.split())


def test_a_folder_stands_for_its_last_checkpoint_and_a_misfit_is_named(train, refusal):
    train("run")
    last = str(Path("run/checkpoints/last.ckpt").absolute())
    assert settings("checkpoint=run", name="eval").checkpoint == last
    assert settings("resume=run/checkpoints").resume == last
    assert settings("mode=emulation", "teacher=run").teacher == last
    for new in ("ris=active", "ris=connected", "ris=relaxed", "ris.M=50"):
        old = "ris.M=100" if new == "ris.M=50" else "ris=unit"
        said = refusal("evaluate", "checkpoint=run", new)
        assert f"trained with {old}, and what it learnt does not fit {new}." in said
