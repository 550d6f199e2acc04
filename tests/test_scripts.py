"""Which Python scripts/run takes. The interpreters are stand-ins that install nothing."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from support import ROOT

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="the scripts are not for Windows")

STAND_IN = """#!/bin/sh
case "$1 $2" in
    -c*) echo VERSION ;;
    "-m venv") mkdir -p "$3/bin" && cp "$0" "$3/bin/python" ;;
    "-m pip") ;;
    *) echo "trained on VERSION" ;;
esac
"""


def run(pythons, **variables):
    """What the script prints where only these commands, with these versions, are Pythons."""
    folder = Path("bin").absolute()
    if not folder.exists():
        folder.mkdir()
        for tool in ("bash", "cat", "cmp", "cp", "dirname", "mkdir"):
            (folder / tool).symlink_to(shutil.which(tool))
    for name, version in pythons.items():
        (folder / name).write_text(STAND_IN.replace("VERSION", version))
        (folder / name).chmod(0o755)
    environment = {"PATH": os.fspath(folder), "VENV": "venv", **variables}
    done = subprocess.run([ROOT / "scripts/run"], env=environment, capture_output=True, text=True)
    assert (done.returncode == 0) == ("error:" not in done.stderr), done.stderr
    return done.stdout or done.stderr


@pytest.mark.parametrize("version", ["3.11", "3.12", "3.13", "3.14"])
def test_the_default_python_is_taken_if_it_will_do(version):
    assert run({"python3": version, "python3.14": "3.14"}) == f"trained on {version}\n"


@pytest.mark.parametrize("version", ["3.9", "3.15"])
def test_another_default_is_refused_or_passed_over(version):
    assert f"3.11 to 3.14, and python3 is {version}" in run({"python3": version})
    assert not Path("venv").exists()
    assert run({"python3.11": "3.11", "python3.13": "3.13"}) == "trained on 3.13\n"


def test_a_named_python_is_never_swapped_for_another():
    assert "old is 3.10" in run({"python3": "3.11", "old": "3.10", "new": "3.14"}, PYTHON="old")
    assert run({}, PYTHON="new") == "trained on 3.14\n"
    assert "has another Python" in run({}, PYTHON="python3")
