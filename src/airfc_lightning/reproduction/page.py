"""``report.html``: every figure and verdict on one self-contained page."""

import base64
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from importlib.resources import files
from pathlib import Path

from jinja2 import Environment

from airfc_lightning.files.atomic import write_atomically
from airfc_lightning.reproduction.claims import Record
from airfc_lightning.reproduction.rules import METHOD


@dataclass(frozen=True)
class Section:
    """One figure on the page."""

    title: str
    picture: Path
    claims: list[Record]


def write_page(
    path: Path,
    note: str,
    assumptions: Sequence[str],
    readings: Mapping[str, str],
    sections: Sequence[Section],
) -> None:
    """Write the page; ``readings`` gives each reading's label."""
    source = (files(__package__) / "page.html.jinja").read_text(encoding="utf-8")
    page = Environment(autoescape=True, trim_blocks=True).from_string(source)
    text = page.render(
        note=note,
        assumptions=assumptions,
        readings=readings,
        sections=sections,
        method=METHOD,
        counts=Counter(claim["verdict"] for section in sections for claim in section.claims),
        embed=lambda picture: base64.b64encode(picture.read_bytes()).decode(),
    )
    write_atomically(path, text)
