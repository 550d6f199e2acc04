"""docs/configuration.md has every key and choice, no others, and the true defaults."""

import re
from functools import cache

import pytest
from omegaconf import OmegaConf
from support import ROOT

from airfc_lightning.config import schema
from airfc_lightning.config.composing import compose, conf_folder
from airfc_lightning.config.flat import flatten

PAGE = (ROOT / "docs/configuration.md").read_text(encoding="utf-8")
PARTS = ("mode", "data", "ris", "medium", "channel", "solver", "logger")
CHOICE = rf"`((?:{'|'.join(PARTS)})=\w+)`"
# What defines the paper's figures, and what picks an impairment's class, is not for users to set.
UNLISTED = r"(teacher|readings|curves|budget(?!\.seeds))\.|assumptions|impairments\..*_target_"


@cache
def defaults(command, *overrides):
    config = OmegaConf.to_container(compose(command, overrides))
    return flatten({key: value for key, value in config.items() if key != "hydra"})


def rows(text, first_cell):
    lines = re.findall(rf"^\| ?{first_cell}.*", text, re.M)
    return [[cell.strip() for cell in line.split("|")[1:-1]] for line in lines]


def choices(group):
    return {path.stem for path in (conf_folder() / group).glob("*.yaml")}


def documented():
    """Each key with its printed default, and the settings of which its heading and row speak."""
    for section in re.split(r"^#+ ", PAGE, flags=re.M):
        heading = section.partition("\n")[0]
        command = {"`airfc-solve`": "solve", "`airfc-reproduce`": "reproduce"}.get(heading, "eval")
        for key, default, meaning in rows(section, "`"):
            chosen = re.findall(CHOICE, heading) + re.findall(f"^With {CHOICE}", meaning)
            assert meaning.endswith("."), key
            yield key.strip("`"), default, defaults(command, *chosen)


def test_the_keys_are_exactly_those_of_the_commands():
    keys = {key for command in ("eval", "solve", "reproduce") for key in defaults(command)}
    for group in PARTS:
        keys |= {key for choice in choices(group) for key in defaults("eval", f"{group}={choice}")}
    assert {key for key, *_ in documented()} == {key for key in keys if not re.match(UNLISTED, key)}


def test_the_schema_has_no_other_key():
    listed = {key for key, *_ in documented()}
    for model in (schema.RunSettings, schema.SolveSettings):
        for name, field in model.model_fields.items():
            inner = getattr(field.annotation, "model_fields", {})
            declared = {f"{name}.{own.alias or key}" for key, own in inner.items()} or {name}
            assert declared - {"impairments"} <= listed


def test_the_defaults_are_true():
    for key, printed, settings in documented():
        if re.fullmatch(r"\[.+\]\(\.\./conf/.+\)", printed):  # Too long for the table.
            assert len(settings[key]) > 4, key
            continue
        text = printed.replace("required", "???").replace("inf", ".inf")
        value = OmegaConf.to_container(OmegaConf.create(f"value: {text}"))["value"]
        close = pytest.approx(value, rel=1e-4, abs=0) if isinstance(value, float) else value
        assert settings[key] == close, key


@pytest.mark.parametrize("group", [*PARTS, "callbacks", "experiment", "budget"])
def test_a_group_lists_its_choices(group):
    ((_, default, others, _),) = rows(PAGE, f"{group} ")
    assert {default, *others.split(", ")} - {""} == choices(group)
    picked = compose("reproduce" if group == "budget" else "train").hydra.runtime.choices
    assert picked[group] == (default or None)


@pytest.mark.parametrize("group", ["mode", "channel", "medium", "solver"])
def test_a_choice_changes_no_default_but_those_listed(group):
    listed = {choice: re.findall("`(.+?)`", sets) for choice, sets in rows(PAGE, f"{group}=")}
    for choice in (f"{group}={name}" for name in choices(group)):
        chosen, typed = defaults("eval", choice), defaults("eval", *listed.pop(choice, ()))
        shared = chosen.keys() & typed.keys() - {group, f"{group}._target_"}
        assert {key: chosen[key] for key in shared} == {key: typed[key] for key in shared}, choice
    assert not listed
