"""Every public name says what each argument is, and has an example that runs."""

import doctest
import inspect
import re
from operator import attrgetter

import pytest
import yaml
from support import ROOT

import airfc_lightning
from airfc_lightning import runs, training
from airfc_lightning.conversion import layer_kinds

API_PAGE = (ROOT / "docs/api.md").read_text(encoding="utf-8")
IMPORTS = re.search(r"assume these imports:\s+```python\n(.*?)```", API_PAGE, re.S)[1]
NAMES = [*airfc_lightning.__all__, *(f"training.{name}" for name in training.__all__)]
NAMES += [f"runs.{name}" for name in runs.__all__]
# The base loader reads the file's Python tags as plain text.
SITE = yaml.load((ROOT / "mkdocs.yml").read_text(encoding="utf-8"), yaml.BaseLoader)
REFERENCE = SITE["extra"]["reference"]
METHODS = [f"{name}.{own}" for name, methods in REFERENCE["methods"].items() for own in methods]


def found(name):
    return attrgetter(name)(airfc_lightning)


def parameters(thing):
    if isinstance(thing, property) or (isinstance(thing, type) and issubclass(thing, dict)):
        return set()
    return set(inspect.signature(thing).parameters) - {"self"}


def entries(docstring, section):
    """The names that a section such as Args describes."""
    body = re.search(rf"^{section}:\n((?:    .*\n?)+)", inspect.cleandoc(docstring), re.M)
    return set(re.findall(r"^    \**(\w+): \S", body[1], re.M)) if body else set()


@pytest.mark.parametrize("name", NAMES)
def test_every_argument_is_described_and_no_other(name):
    thing = found(name)
    arguments = entries(thing.__doc__, "Args")
    assert arguments <= parameters(thing)
    # What is only returned to users describes its fields as attributes.
    assert parameters(thing) <= (arguments or entries(thing.__doc__, "Attributes"))


@pytest.mark.parametrize("name", METHODS)
def test_a_method_in_the_reference_names_its_arguments(name):
    method = found(name)
    named = entries(method.__doc__, "Args") | set(re.findall(r"``(\w+)``", method.__doc__))
    assert parameters(method) <= named


@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=[pytest.mark.slow] * name.startswith("runs.")) for name in NAMES],
)
def test_the_example_runs_as_printed(name, monkeypatch):
    monkeypatch.setattr(layer_kinds, "_views", dict(layer_kinds._views))
    known = {}
    exec(IMPORTS, known)
    example = doctest.DocTestParser().get_doctest(found(name).__doc__, known, name, None, 0)
    report = []
    result = doctest.DocTestRunner(verbose=False).run(example, out=report.append)
    assert result.attempted and not result.failed, "".join(report)
