"""An MkDocs hook that makes the reference from the docstrings of the names in ``__all__``."""

import re
from collections import defaultdict
from functools import cache
from pathlib import Path

import griffe
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

PACKAGE = "airfc_lightning"
# A search should find the guides first.
OPENING = """---
search: {boost: 0.5}
---
The examples assume [these imports](../api.md#reading-the-reference).
"""


@cache
def public_names() -> dict[str, str]:
    """Each public name, such as ``runs.load``, with the package that defines it."""
    root = griffe.load(PACKAGE, search_paths=[Path(__file__).parents[2] / "src"])
    modules = {"": root, "training.": root["training"], "runs.": root["runs"]}
    return {
        f"{prefix}{name}": module.members[str(name)].canonical_path.split(".")[1]
        for prefix, module in modules.items()
        for name in module.exports
    }


def entry(name: str, methods: list[str]) -> str:
    return f"::: {PACKAGE}.{name}\n    options: {{heading: {name}, members: {methods}}}\n"


def on_files(files: Files, config: MkDocsConfig) -> Files:
    public_names.cache_clear()
    reference = config.extra["reference"]
    page_of = {package: page for page, own in reference["pages"].items() for package in own}
    entries = defaultdict(list)
    # Functions come first, as most classes beside them are their arguments and results.
    for name, package in sorted(public_names().items(), key=lambda own: not own[0].islower()):
        entries[page_of[package]].append(entry(name, reference["methods"].get(name, [])))
    for page, own in entries.items():
        content = "\n".join([OPENING, *own])
        files.append(File.generated(config, f"reference/{page}.md", content=content))
    return files


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    """Link each name in the tables of api.md to its entry."""
    if page.file.src_uri != "api.md":
        return markdown
    return re.sub(
        r"^\| `[^|]+",
        lambda cell: re.sub(r"`(.+?)`", rf"[`\1`][{PACKAGE}.\1]", cell[0]),
        markdown,
        flags=re.M,
    )
