import json
from pathlib import Path

import pytest
from support import rows_of

from airfc_lightning.config.composing import compose, plain
from airfc_lightning.config.schema import parse
from airfc_lightning.reproduction.planning import ReproduceSettings, plan_figures

TINY = "trainer.limit_train_batches: 20, trainer.limit_test_batches: 4, trainer.max_epochs: 1"
EMULATED = f"""
title: Error <script>alert(1)</script> $x_1^$
set: {{mode: emulation, solver.max_iterations: 5, {TINY}}}
x: link.P_max_db
values: [-20, 10]
y: [emulation/sum_error]
curves: [unit, L1]
claims:
  - {{claim: It falls, checks: [{{rule: falls, curves: [unit]}}]}}
  - {{claim: It is 1000, checks: [{{rule: equals, curves: [unit], x: 10, value: 1000}}]}}
  - {{claim: Fitted, fitted_in: [stated], checks: [{{rule: falls, curves: [unit]}}]}}
"""
TRAINED = f"""
title: Accuracy
set: {{ris.L: 5, {TINY}}}
x: link.P_max_db
values: [-70, 10]
curves: [unit]
readings: [stated, path_loss]
claims: [{{claim: It rises, checks: [{{rule: rises, curves: [unit]}}]}}]
"""


@pytest.mark.draws
@pytest.mark.slow
def test_figures_are_made_judged_and_not_made_twice(command, capsys):
    Path("emulated.yaml").write_text(EMULATED)
    Path("trained.yaml").write_text(TRAINED)
    arguments = (
        "output=out",
        "budget=quick",
        "budget.seeds=3",
        "workers=1",
        "figures=[emulated.yaml,trained.yaml]",
    )
    command("reproduce", *arguments)
    claims = json.loads(Path("out/claims.json").read_text())
    assert [claim["verdict"] for claim in claims] == ["holds", "differs", "inconclusive", "holds"]
    assert claims[1]["paper"] == 1000 and list(claims[3]["readings"]) == ["path_loss"]
    assert len(list(Path("out/runs").iterdir())) == 6 + 12
    assert {path.suffix for path in Path("out").glob("figure_trained.*")} == {
        ".png",
        ".pdf",
        ".csv",
        ".yaml",
    }
    row = rows_of("out/figure_emulated.csv")[0]
    metrics = json.loads(Path("out", row["run"], "metrics.json").read_text())
    assert float(row["emulation/sum_error at weight energy 93"]) == pytest.approx(
        93 * metrics["emulation/relative_error"]
    )
    page = Path("out/report.html").read_text()
    assert "<script>" not in page and "QUICK" in page and page.count("data:image/png") == 2
    command("reproduce", *arguments)
    assert "18 runs, 18 already finished; workers=1.\n" in capsys.readouterr().out


def test_a_figures_table_names_the_panel_of_each_row(command):
    axes = "x: ris.M, values: [4], curves: [unit]"
    panels = (
        f"  - {{title: {title}, set: {{link.P_max_db: {power_db}, {TINY}}}, {axes}}}"
        for title, power_db in (("Weak", -20), ("Strong", 10))
    )
    Path("both.yaml").write_text("\n".join(["title: Both", "panels:", *panels]))
    arguments = "output=out", "budget=quick", "budget.seeds=1", "workers=1", "figures=[both.yaml]"
    command("reproduce", *arguments)
    powers = {
        row["panel"]: json.loads(Path("out", row["run"], "metrics.json").read_text())["cost/energy"]
        for row in rows_of("out/figure_both.csv")
    }
    assert list(powers) == ["Weak", "Strong"] and powers["Strong"] > 100 * powers["Weak"]


def test_all_the_shipped_figures_can_be_planned():
    settings = parse(ReproduceSettings, plain(compose("reproduce", ["output=out", "budget=paper"])))
    figures = plan_figures(
        settings.model_copy(update={"figures": [*settings.figures, "impairments"]})
    )
    assert [figure.name for figure in figures] == [*range(5, 23), "impairments"]
    runs = [run for figure in figures[:-1] for run in figure.parts[0].runs.values()]
    assert {run.channel.coherence for run in runs if run.mode == "emulation"} == {1}
    assert {run.trainer.max_epochs for run in runs if run.mode != "emulation"} == {200}


def test_unknown_figures_and_faulty_configs_are_refused(refusal):
    assert "Choose from 5, 6" in refusal("reproduce", "output=out", "figures=[4]")
    Path("bad.yaml").write_text(TRAINED.replace("rises, curves: [unit]", "rises, curves: [other]"))
    assert "It rises" in refusal("reproduce", "output=out", "figures=[bad.yaml]")


def planned(figure):
    config = plain(compose("reproduce", ["output=out", "budget=quick", f"figures=[{figure}]"]))
    return plan_figures(parse(ReproduceSettings, config))[0].parts[0].runs


def test_the_coherence_figure_pays_for_its_overhead_from_one_budget():
    training = 2 * 9167
    uses = {"centralized": 8 * 64, "emulation": 8 * 64, "fixed": 2 * training}
    uses["probing"] = 3 * training
    for (_, curve, samples, _), run in planned("coherence").items():
        energy = 10 ** (run.link.P_max_db / 10) * (samples + uses[curve]) / samples
        assert energy == pytest.approx(0.01, rel=1e-3)


def test_x_can_be_a_mere_name_whose_keys_differ_by_curve(refusal):
    text = """
title: Named
x: cost
x_is_key: false
values: [1, 2]
set_at: {1: {ris.M: 10}, 2: {ris.M: 20}}
curves: [unit, own]
own_curves: {own: {label: Own, set: {ris.M: 30}, set_at: {2: {ris.M: 40}}}}
"""
    Path("named.yaml").write_text(text)
    sizes = {(curve, x): run.ris.M for (_, curve, x, _), run in planned("named.yaml").items()}
    assert sizes == {("unit", 1): 10, ("unit", 2): 20, ("own", 1): 30, ("own", 2): 40}
    Path("named.yaml").write_text(text.replace("{2: {ris.M: 40", "{3: {ris.M: 40"))
    assert "names 3" in refusal("reproduce", "output=out", "figures=[named.yaml]")
