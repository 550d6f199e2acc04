"""The library's messages name Python arguments, and the commands' name config keys."""

import ast
import pickle
import re

import numpy as np
import pytest
import torch
from support import QUICK, ROOT, gaussian

import airfc_lightning as airfc
from airfc_lightning import runs
from airfc_lightning.errors import InputError
from airfc_lightning.python_terms import for_caller


def test_the_advice_can_be_pasted_into_python():
    np.savez("channel.npz", H1=gaussian(2, 6, 4, 9), H2=gaussian(2, 3, 6, 9))
    with pytest.raises(InputError, match="subcarrier=") as refusal:
        airfc.FileChannel("channel.npz")
    said = str(refusal.value)
    assert re.findall(r"channel\.\w+", said) == ["channel.npz"]
    advice = re.search(r'h1_axes="\w+", h2_axes="\w+", subcarrier=[\w"]+', said)[0]
    assert airfc.FileChannel("channel.npz", **eval(f"dict({advice})")).n_rx == 3


def test_one_fault_is_worded_for_each_caller():
    medium = airfc.CascadeMedium(airfc.RicianChannel(2, 2, 4, surfaces=2))
    with pytest.raises(InputError, match="Use JointSolver"):
        airfc.solve(torch.eye(2), medium, solver=airfc.AlternatingSolver())
    with pytest.raises(InputError, match="Use solver=joint") as refusal:
        runs.run(*QUICK, "mode=emulation", "medium=cascade", "ris.L=2")
    assert str(pickle.loads(pickle.dumps(refusal.value))) == str(refusal.value)


def test_a_warning_names_arguments_too(warnings_logged):
    airfc.solve(torch.eye(2), airfc.RicianChannel(2, 2, 4, gain_db=-200))
    assert "set noise_db and power_db" in warnings_logged[0]


@pytest.mark.parametrize(
    ("written", "read"),
    [
        ("Set channel.skip_dead=true.", "Set skip_dead=True."),
        ("channel.delay_key=[tau1,null] or", 'delay_key=["tau1",None] or'),
        ("channel.conjugate=['H3'] may", "conjugate=['H3'] may"),
        ("channel.hd_key=Hd.0, channel.index=3", 'hd_key="Hd.0", index=3'),
        ("/data/channel.index is damaged", "/data/channel.index is damaged"),
    ],
)
def test_values_become_pythons(written, read):
    assert for_caller(written) == read


def test_no_key_in_the_librarys_messages_lacks_a_python_name():
    key = r"(?<![\w{.`])((ris|impairments|channel|link)\.\w+|(ris|medium|solver)=[a-z]+)"
    packages = "surfaces", "channels", "physical", "link", "solvers", "conversion", "adaptive"
    for package in packages:
        for path in (ROOT / "src/airfc_lightning" / package).rglob("*.py"):
            for message in messages_in(path):
                assert not re.findall(key, for_caller(message)), f"{path.name}: {message}"


def messages_in(path):
    tree = ast.parse(path.read_text(encoding="utf-8"))
    docstrings = {id(node.value) for node in ast.walk(tree) if isinstance(node, ast.Expr)}
    texts = (
        n.value for n in ast.walk(tree) if isinstance(n, ast.Constant) and id(n) not in docstrings
    )
    return [text for text in texts if isinstance(text, str) and " " in text]
