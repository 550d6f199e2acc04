import ast
import sys
import tomllib
from importlib.metadata import packages_distributions
from pathlib import Path

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

ROOT = Path(__file__).parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]


def versions(lines, operator):
    return {
        canonicalize_name(wanted.name): [
            bound.version for bound in wanted.specifier if bound.operator == operator
        ]
        for wanted in map(Requirement, lines)
    }


def imported_packages():
    for path in (ROOT / "src").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(node, ast.Import):
                yield from (alias.name.split(".")[0] for alias in node.names)
            elif isinstance(node, ast.ImportFrom) and not node.level:
                yield node.module.split(".")[0]


def test_every_imported_package_is_declared():
    extras = PROJECT["optional-dependencies"]
    for_users = [
        line for name in extras.keys() - {"dev", "benchmarks", "docs"} for line in extras[name]
    ]
    declared = versions(PROJECT["dependencies"] + for_users, ">=")
    providers = packages_distributions()
    ours = {"airfc_lightning", "hydra_plugins"}
    foreign = set(imported_packages()) - sys.stdlib_module_names - ours
    assert "torch" in foreign
    assert not {
        name
        for name in foreign
        if not declared.keys() & set(map(canonicalize_name, providers.get(name, [])))
    }


def test_the_lower_bounds_are_the_oldest_tested_releases():
    lines = (ROOT / "constraints-oldest.txt").read_text().splitlines()
    pins = [line for line in lines if line and not line.startswith("#")]
    assert versions(PROJECT["dependencies"], ">=") == versions(pins, "==")
