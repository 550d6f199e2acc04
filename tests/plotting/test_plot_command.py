"""``airfc-plot``, on run folders whose results are known."""

import re
import subprocess
import sys
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import yaml
from matplotlib.figure import Figure
from scipy import stats
from support import QUICK, ROOT, rows_of

from airfc_lightning.config.composing import compose, plain
from airfc_lightning.config.flat import flatten, unflatten
from airfc_lightning.plotting.finished_runs import read_run
from airfc_lightning.plotting.short_labels import legend_labels
from airfc_lightning.reports.records import write_metrics

FIXTURES = ROOT / "tests/fixtures"


@cache
def composed(groups):
    return flatten(plain(compose("train", ["data=mnist", *groups.split()])))


def save(accuracy, groups="", settings=(), metrics=(), sweep="sweep", seed=0):
    folder = Path(sweep, str(len(list(Path(sweep).glob("*")))))
    folder.mkdir(parents=True)
    config = unflatten(composed(groups) | dict(settings) | {"seed": seed})
    (folder / "config.yaml").write_text(yaml.safe_dump(config))
    write_metrics(folder / "metrics.json", {"test/accuracy": accuracy, **dict(metrics)})
    return folder


@pytest.fixture
def plot(command):
    def run(*arguments, sweep="sweep"):
        command("plot", f"sweep={sweep}", *arguments)
        return rows_of("plot.csv")

    return run


@pytest.fixture
def figures(monkeypatch):
    saved = []
    monkeypatch.setattr(Figure, "savefig", lambda figure, *_, **__: saved.append(figure))
    return saved


def interval_of(row):
    return float(row["test/accuracy_low"]), float(row["test/accuracy_high"])


def student(values):
    return stats.ttest_1samp(values, 0).confidence_interval()


def save_draws(values, seed=0):
    folder = save(np.mean(values), metrics={"test/accuracy_ci": 0.3}, seed=seed)
    rows = "".join(f"{number},{value}\n" for number, value in enumerate(values))
    (folder / "draws.csv").write_text(f"draw,test/accuracy\n{rows}")


def test_one_seed_gives_an_interval_over_its_draws_and_several_over_their_means(plot, capsys):
    save_draws([0.5, 0.52, 0.57, 0.49])
    (row,) = plot()
    assert interval_of(row) == pytest.approx(student([0.5, 0.52, 0.57, 0.49]))
    assert (row["interval_over"], row["count"]) == ("draws", "4")
    save_draws([0.4, 0.6], seed=1)
    save_draws([0.55, 0.57], seed=2)
    (row,) = plot()
    assert interval_of(row) == pytest.approx(student([0.52, 0.5, 0.56]))
    assert (row["interval_over"], row["count"]) == ("seeds", "3")
    assert re.findall("95% over (.*)", capsys.readouterr().out) == ["4 draws", "3 seeds"]


def test_intervals_stay_within_the_metrics_range(plot):
    for seed, value in enumerate((0.1, 0.9)):
        save(value, metrics={"test/loss": value, "link/snr_db": value}, seed=seed)
    (row,) = plot("y=test/accuracy,test/loss,link/snr_db")
    low, high = student([0.1, 0.9])
    assert interval_of(row) == (0, 1)
    assert (float(row["test/loss_low"]), float(row["test/loss_high"])) == (0, pytest.approx(high))
    assert float(row["link/snr_db_low"]) == pytest.approx(low)


def test_a_metric_axis_has_mean_places_and_a_level_for_the_digital_runs(
    plot, figures, warnings_logged
):
    for power in (10, 0):
        for seed in (0, 1):
            own = {"link.P_max_db": power, "network.mixer": True}
            save(0.9 + seed / 100, "mode=digital", own, seed=seed)
            for mode in ("centralized", "distributed"):
                save(0.5, f"mode={mode}", own, {"link/snr_db": power + seed}, seed=seed)
    *curves, level = plot("x=link/snr_db", "lines=mode")
    assert [(row["line"], row["link/snr_db"]) for row in curves] == [
        (mode, snr) for mode in ("centralized", "distributed") for snr in ("0.5", "10.5")
    ]
    # The digital run is the same at each power, so it counts once.
    assert (level["line"], level["link/snr_db"], level["count"]) == ("digital", "", "2")
    assert len(figures[0].axes[0].patches) == 1 and warnings_logged == []


def test_settings_are_never_averaged_or_hidden_in_silence(plot, warnings_logged):
    for size in (16, 64):
        for power in (0, 10):
            save(size / 100, settings={"ris.M": size, "link.P_max_db": power})
    rows = plot("x=link.P_max_db", "lines=mode")
    assert {(row["line"], row["test/accuracy"]) for row in rows} == {
        ("centralized, M = 16", "0.16"),
        ("centralized, M = 64", "0.64"),
    }
    assert warnings_logged == ["The runs also differ in ris.M, so the lines are split."]
    save(0.5, "mode=distributed", {"link.noise_db": 3}, sweep="other run")
    plot("x=link.P_max_db", "lines=[mode,ris.M]", sweep="sweep,other run/0")
    assert "also differ in link.noise_db, which the legend omits" in warnings_logged[-1]


def test_what_follows_from_a_group_is_no_difference(plot, figures, warnings_logged):
    modes = ["digital", "centralized", "distributed", "emulation", "coded"]
    for mode in modes:
        save(0.5, f"mode={mode}", {"network.mixer": True})
    assert [(row["line"], row["mode"]) for row in plot()] == [("", mode) for mode in modes]
    assert [line.get_linestyle() for line in figures[0].axes[0].lines] == ["None"]
    assert warnings_logged == []


def test_each_seed_may_have_its_own_checkpoint(plot):
    for seed in (0, 1):
        save(0.5, settings={"checkpoint": f"/runs/{seed}/last.ckpt"}, seed=seed)
    assert [row["count"] for row in plot()] == ["2"]
    save(0.6, settings={"checkpoint": "/runs/other/last.ckpt"})
    assert len(plot()) == 3


@pytest.mark.parametrize(
    "choice", ["ris=fixed", "ris=relaxed", "channel=outdoor", "medium=direct", "solver=joint"]
)
def test_groups_are_recovered_from_the_settings(choice):
    group, name = choice.split("=")
    assert read_run(save(0.5, choice)).get(group) == name


def test_folders_of_both_releases_are_read(plot):
    rows = plot("x=ris", sweep=f"{FIXTURES}/run_v1,{FIXTURES}/release_8370be7/sweep")
    assert [row["ris"] for row in rows] == ["unit", "active", "active"]
    # Its own data module has batches of 16.
    old = read_run(FIXTURES / "release_8370be7/sweep/0")
    assert old.get("link/power_db") == pytest.approx(-10 * np.log10(16), abs=0.1)


@pytest.mark.parametrize(
    ("values", "scale"),
    [
        ((1e-4, 1e-3, 1e-2), "log"),
        ((4, 16, 64, 256), "log"),
        ((1, 50, 100, 150), "linear"),
        ((0, 1e-3, 1e-1), "linear"),
    ],
)
def test_decades_get_a_logarithmic_axis(plot, figures, values, scale):
    for value in values:
        save(0.5, settings={"optimizer.lr": value})
    plot()
    assert figures[0].axes[0].get_xscale() == scale


@pytest.mark.parametrize(
    ("modes", "settings", "warns"),
    [
        ("digital distributed", {}, True),
        ("adaptive emulation", {}, True),
        ("digital coded emulation", {}, False),
        ("digital distributed", {"network.mixer": False}, False),
        ("digital distributed", {"network._target_": "mine.Net"}, False),
    ],
)
def test_unequal_depths_draw_a_warning(plot, warnings_logged, modes, settings, warns):
    for mode in modes.split():
        save(0.5, f"mode={mode}", settings)
    plot()
    assert any("differ in depth" in text for text in warnings_logged) == warns


@pytest.mark.parametrize(("budget", "warns"), [("per_batch", True), ("per_sample", False)])
def test_unequal_powers_on_one_axis_draw_a_warning(plot, warnings_logged, budget, warns):
    for mode in ("centralized", "emulation"):
        save(0.5, f"mode={mode}", {"link.budget": budget, "network.mixer": True})
    rows = plot("x=link/power_db")
    assert float(rows[0]["link/power_db"]) == pytest.approx(10 - warns * 10 * np.log10(32))
    assert float(rows[1]["link/power_db"]) == 10 and warnings_logged == []
    plot("x=link.P_max_db")
    assert ["15.1 dB" in text and "link/power_db" in text for text in warnings_logged] == [
        True
    ] * warns


def test_runs_without_a_result_are_named(plot, warnings_logged):
    save(0.5)
    (save(0.1, seed=1) / "error.txt").write_text("It diverged.\n\nTraceback")
    (save(0.1, seed=2) / "metrics.json").rename("sweep/2/.fingerprint")
    assert [row["test/accuracy"] for row in plot()] == ["0.5"]
    assert warnings_logged == [
        "Left out 2 of 3 runs: sweep/1 (failed: It diverged.); sweep/2 (unfinished)."
    ]


def test_refusals(refusal):
    for size in (16, 64):
        save(0.5, settings={"ris.M": size})
    assert re.search(
        r"ris\.M\?\nSettings that vary: ris.M\.", refusal("plot", "sweep=sweep", "x=M")
    )
    assert "not a finite number" in refusal("plot", "sweep=sweep", "y=mode")
    assert "not a folder" in refusal("plot", "sweep=absent")
    assert ".pdf, .svg or .png" in refusal("plot", "sweep=sweep", "output=plot.jpg")
    Path("sweep/summary.csv").write_text("job,status\n")
    assert "another table" in refusal("plot", "sweep=sweep", "output=sweep/summary.pdf")


def test_legends_drop_what_paths_and_classes_share():
    paths = [{"teacher": f"/home/me/{name}/checkpoints/last.ckpt"} for name in ("deep", "wide")]
    assert legend_labels(paths) == ["deep", "wide"]
    assert legend_labels([{"optimizer._target_": f"torch.optim.{n}"} for n in "AB"]) == ["A", "B"]


def test_the_legend_is_inside_the_figure_and_clear_of_the_curves(plot, figures):
    for size in range(1, 10):
        save(0.5, settings={"ris.M": size})
    plot("x=link.P_max_db", "lines=mode,ris.M")
    (figure,) = figures
    figure.draw_without_rendering()
    legend, (axes,) = figure.legends[0].get_window_extent(), figure.axes
    assert not legend.overlaps(axes.get_tightbbox())
    assert legend.x0 >= 0 and legend.x1 <= figure.bbox.x1
    assert len({(line.get_marker(), line.get_mfc() == "white") for line in axes.lines}) >= 8


@pytest.mark.slow
def test_the_files_hold_real_text_at_a_columns_width_and_need_no_pytorch():
    save(0.5)
    program = (
        "import sys; from airfc_lightning.cli.plot import main\n"
        "for end in ('pdf', 'svg'): sys.argv[1:] = ['sweep=sweep', f'output=a.{end}']; main()\n"
        "assert 'torch' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", program], check=True)
    assert re.search(r'width="252pt".*>Test accuracy \(%\)</text>', Path("a.svg").read_text(), re.S)
    pdf = Path("a.pdf").read_bytes()
    assert b"/MediaBox [ 0 0 252 " in pdf and b"/FontFile2" in pdf and b"/Type3" not in pdf


def test_a_sweep_draws_what_the_command_draws(command, plot, warnings_logged):
    modes = "mode=centralized,emulation", "link.P_max_db=0,10", "solver.max_iterations=2"
    command("train", "-m", *QUICK, *modes, "ris.M=8", "hydra.sweep.dir=sweep")
    assert any("link/power_db" in text for text in warnings_logged)
    assert Path("sweep/summary.pdf").exists() and Path("sweep/summary.png").exists()
    assert rows_of("sweep/summary_points.csv") == plot("y=test/accuracy,emulation/sum_error")


def test_the_manual_lists_exactly_the_commands_keys():
    page = (ROOT / "docs/plots.md").read_text(encoding="utf-8").partition("\n## Points")[0]
    assert set(re.findall(r"^\| `(\w+)` \|", page, re.M)) == set(compose("plot")) - {"hydra"}
