"""Only ``modes.py`` knows the modes by name."""

import ast

import pytest
from support import ROOT

from airfc_lightning.config.composing import compose, plain
from airfc_lightning.config.schema import RunSettings, parse
from airfc_lightning.errors import InputError
from airfc_lightning.modes import MODES


def lines_that_name_modes(source):
    """Where a mode's name is compared, matched, listed, or the key of a table of modes.

    One key alone is a word like any other: a link's report has a sum called "digital".
    """

    def named(*nodes):
        return [own for own in nodes if isinstance(own, ast.Constant) and own.value in MODES]

    found = []
    for node in ast.walk(ast.parse(source)):
        match node:
            case ast.Compare():
                found += named(node.left, *node.comparators)
            case ast.MatchValue():
                found += named(node.value)
            case ast.Tuple() | ast.List() | ast.Set():
                found += named(*node.elts)
            case ast.Dict() if len(keys := named(*node.keys)) >= min(2, len(node.keys)):
                found += keys
            case ast.Subscript(value=ast.Name("MODES" | "Literal")):
                found += named(node.slice)
            case ast.Call(func=ast.Attribute(attr="get" | "startswith" | "endswith")):
                found += named(*node.args)
    return sorted({own.lineno for own in found})


@pytest.mark.parametrize(
    "source",
    [
        'mode != "digital"',
        'mode in ("emulation", "other")',
        '{"emulation": 1, "coded": 2}',
        '{"coded": 2}',
        'MODES["coded"]',
        'mode.startswith("coded")',
        'match mode:\n case "coded": pass',
    ],
)
def test_the_search_finds_each_way_to_name_a_mode(source):
    assert lines_that_name_modes(source)


def test_no_other_file_names_a_mode():
    files = [path for path in (ROOT / "src").rglob("*.py") if path.name != "modes.py"]
    found = {path.name: lines_that_name_modes(path.read_bytes()) for path in files}
    assert files
    assert {name: lines for name, lines in found.items() if lines} == {}


def test_each_mode_has_a_config_file():
    assert {path.stem for path in (ROOT / "conf" / "mode").glob("*.yaml")} == set(MODES)


def test_an_unknown_mode_is_refused_with_the_choices():
    with pytest.raises(InputError, match="mode=analog is refused: it should be 'centralized', "):
        parse(RunSettings, plain(compose("train")) | {"mode": "analog"})
