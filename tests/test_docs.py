"""The manual's code runs, and its references are complete."""

import json
import re
import shlex
import sys
from pathlib import Path

import pytest
from support import QUICK, ROOT, rows_of

import airfc_lightning
from airfc_lightning import runs, training

PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").glob("*.md"))]


def text_of(name):
    return (ROOT / name).read_text(encoding="utf-8")


def blocks(text, language):
    return re.findall(rf"```{language}\n(.*?)```", text, re.S)


@pytest.mark.parametrize(
    "page",
    [
        "README.md",
        "docs/adaptive.md",
        "docs/api.md",
        "docs/convert.md",
        "docs/coupling.md",
        "docs/own-channels.md",
        "docs/wideband.md",
        "docs/transmitters.md",
    ],
)
def test_python_blocks_run_in_order(page, capsys):
    namespace = {}
    for block in blocks(text_of(page), "python"):
        exec(block, namespace)
    printed = capsys.readouterr().out
    assert re.search(r"\d", printed) and "nan" not in printed


def test_the_how_to_for_own_parts_runs_as_printed(command):
    text = text_of("docs/own-parts.md")
    for name, code in zip(
        re.findall(r"Save this as `(.+?)`", text), blocks(text, "python"), strict=True
    ):
        Path(name).write_text(code)
    lines = [line for block in blocks(text, "sh") for line in block.splitlines()]
    assert len(lines) == 5
    for line in lines:
        command(
            "train",
            *shlex.split(line)[1:],
            *QUICK,
            "trainer.limit_train_batches=60",
            "hydra.run.dir=run",
        )
        assert json.loads(Path("run/metrics.json").read_text())["test/accuracy"] > 0.4


def test_the_lightning_page_runs_as_printed(request):
    request.addfinalizer(lambda: sys.modules.pop("mine", None))
    text = text_of("docs/lightning.md")
    module, *programs = blocks(text, "python")
    names = re.findall(r"Save this as `(.+?)`", text)
    for name, content in zip(names, [module, *blocks(text, "yaml")], strict=True):
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text(content)
    sys.path.insert(0, str(Path.cwd()))
    namespace = {}
    for program in programs:
        exec(program, namespace)
    assert namespace["run"].metrics["test/accuracy"] > 0.5  # Chance is a quarter.
    assert namespace["saved"].metrics == namespace["run"].metrics


@pytest.mark.slow
@pytest.mark.draws
def test_the_first_figure_is_made_by_its_three_commands(command):
    (block,) = blocks(text_of("docs/first-figure.md"), "sh")
    small = *QUICK[1:], "hydra.launcher.n_jobs=1"
    for line in block.replace("-30,-20,-10,0", "-20,0").replace("0,1,2", "0,1").splitlines():
        name, *arguments = shlex.split(line.removeprefix("airfc-"))
        command(name, *arguments, *(small if name == "train" else ()))
    points = rows_of("first_figure.csv")
    assert len(points) == 4 * 2 and len({point["line"] for point in points}) == 4
    for point in points:
        low, mean, high = (float(point[f"test/accuracy{end}"]) for end in ("_low", "", "_high"))
        assert 0 <= low <= mean <= high <= 1 and point["count"] == "2"
    assert Path("first_figure.pdf").read_bytes().startswith(b"%PDF")


def test_the_api_page_lists_exactly_the_public_names():
    cells = re.findall(r"^\| (`.+?) \|", text_of("docs/api.md"), re.M)
    public = set(airfc_lightning.__all__)
    public |= {f"training.{name}" for name in training.__all__}
    public |= {f"runs.{name}" for name in runs.__all__}
    assert {name for cell in cells for name in re.findall(r"`(.+?)`", cell)} == public


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https:)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []
