"""A measured element's table, as a lab saves it: its reflection against a control value."""

import logging
import math
import re
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np

from airfc_lightning.errors import InputError, require
from airfc_lightning.files.csv_matrix import (
    Row,
    decode_text,
    parse_number,
    require_one_decimal_mark,
    split_rows,
)
from airfc_lightning.files.tree import refusing_damage

MagnitudeUnit = Literal["db", "linear"]
PhaseUnit = Literal["deg", "rad"]

MAX_ROWS = 4096
MAX_BYTES = 2**22
# Calibration against a metal plate can leave a passive element slightly above 0 dB.
MOST_GAIN_DB = 1.0
# No table in radians spans three turns.
MOST_RADIANS = 20.0

logger = logging.getLogger(__name__)


def _words(pattern: str) -> re.Pattern[str]:
    return re.compile(rf"(?<![a-z])(?:{pattern})(?![a-z])")


_UNITS = {
    "db": _words("db|decibels?|logmag"),
    "linear": _words("lin|linear|linmag"),
    "deg": re.compile(_words("deg|degs|degrees?|grad").pattern + "|[°º]"),
    "rad": _words("rad|rads|radians?"),
}
# A column takes the first of these that its name matches.
_QUANTITIES = {
    "real": _words("re|real"),
    "imag": _words("im|imag|imaginary"),
    "phase": re.compile(
        f"phas|[φϕθ∠]|{_words('ang|angle|arg|phi|theta').pattern}"
        f"|{_UNITS['deg'].pattern}|{_UNITS['rad'].pattern}"
    ),
    "magnitude": re.compile(
        rf"mag|ampl|loss|atten|refl|\|.+\||{_words('amp|abs|gain|s11|gamma').pattern}"
        f"|{_UNITS['db'].pattern}|{_UNITS['linear'].pattern}"
    ),
}
_INDEX = re.compile(r"|index|idx|id|row|no\.?|nr\.?|#|unnamed: 0")
_UNIT_IN_CELL = re.compile(r"(.*\d\.?)\s*(db|deg|rad|[°º]|m?v|ma|pf)", re.IGNORECASE)
_COMMENT_MARK = re.compile(r"^\s*(?:[#%!]+|//)\s*(?=.*[a-zA-Z])")


class ElementTable(NamedTuple):
    """The control values, rising, and the complex reflection at each."""

    control: np.ndarray
    reflection: np.ndarray


class _Column(NamedTuple):
    """``name`` is in lower case, with any unit that the cells have."""

    name: str
    values: np.ndarray


def read_element_table(
    path: Path, magnitude_unit: MagnitudeUnit | None = None, phase_unit: PhaseUnit | None = None
) -> ElementTable:
    """The control value, with magnitude and phase or with real and imaginary parts."""
    require(path.is_file(), f"{path} is not a file. Check the path.")
    require(path.stat().st_size <= MAX_BYTES, f"{path} is too large for an element's table.")
    with refusing_damage(path):
        control, parts = _sort_columns(path, _read_columns(path))
    if "real" in parts:
        reflection = parts["real"].values + 1j * parts["imag"].values
    else:
        magnitude = _linear(path, parts["magnitude"], magnitude_unit)
        reflection = magnitude * np.exp(1j * _radians(path, parts["phase"], phase_unit))
    _check_passive(path, float(abs(reflection).max()))
    values, first, places = np.unique(control.values, return_index=True, return_inverse=True)
    clashes = control.values[abs(reflection[first][places] - reflection) > 1e-9]
    if len(clashes):
        raise InputError(
            f"{path}: the control value {clashes[0]:g} (column {control.name or 1}) has several "
            "reflections. Keep one frequency and one sweep, with the control value first."
        )
    require(
        bool(abs(reflection - reflection[0]).max() > 1e-9),
        f"{path} needs at least two rows with different reflections.",
    )
    return ElementTable(values, reflection[first])


def _read_columns(path: Path) -> list[_Column]:
    text = decode_text(path.read_bytes())
    require("\0" not in text, f"{path} is not a text file. Save the table as CSV.")
    lines = text.splitlines()
    # NumPy and MATLAB write the header as a comment.
    first = next((n for n, line in enumerate(lines) if re.match(r'[\s"|,;]*[-+−.,]*\d', line)), 0)
    lines[:first] = [_COMMENT_MARK.sub("", line) for line in lines[:first]]
    rows = [row for row in split_rows("\n".join(lines)) if row.cells]
    start = next((n for n, row in enumerate(rows) if _count_numbers(row) >= 2), len(rows))
    above, rows = rows[:start], rows[start:]
    require(
        2 <= len(rows) <= MAX_ROWS,
        f"{path} has {len(rows)} rows of numbers. Give 2 to {MAX_ROWS:,}, each with a control "
        "value, a magnitude and a phase.",
    )
    require_one_decimal_mark(path, rows)
    width = len(rows[0].cells)
    shortest = min(len(row.cells) for row in rows)
    # A last column of remarks may be empty in some rows.
    if not any(_starts_as_number(cell) for row in rows for cell in row.cells[shortest:]):
        width = max(len(row.cells) for row in rows)
        rows = [row._replace(cells=row.cells + [""] * (width - len(row.cells))) for row in rows]
    for row in rows:
        require(
            len(row.cells) == width,
            f"{path}, line {row.line}: {len(row.cells)} values where line {rows[0].line} has "
            f"{width}. Give every row the same length, and use semicolons with decimal commas.",
        )
    names = _names(path, above, width)
    filled = [n for n in range(width) if any(row.cells[n] for row in rows)]
    needed = [
        n
        for n in filled
        if not names[n] or _kind(names[n]) or any(_starts_as_number(row.cells[n]) for row in rows)
    ]
    return [_column(path, names[n], rows, n) for n in (needed if len(needed) >= 3 else filled)]


def _starts_as_number(cell: str) -> bool:
    return bool(re.match(r"[-+−.,]*\d", cell))


def _kind(name: str) -> str | None:
    return next((kind for kind, word in _QUANTITIES.items() if word.search(name)), None)


def _count_numbers(row: Row) -> int:
    """Of a row that is mostly numbers; a title may hold a few too."""
    cells = [cell for cell in row.cells if cell]
    count = sum(_number(cell)[0] is not None for cell in cells)
    return count if 2 * count > len(cells) else 0


def _number(cell: str) -> tuple[float | None, str]:
    found = _UNIT_IN_CELL.fullmatch(cell)
    text, unit = found.groups() if found else (cell, "")
    number = parse_number(text) if re.search(r"\d", text) else None
    is_real = number is not None and not number.imag and math.isfinite(number.real)
    return (number.real if number is not None and is_real else None), unit.lower()


def _names(path: Path, above: list[Row], width: int) -> list[str]:
    """Each column's name, with its unit from a second line; empty if there is no header."""
    names = [""] * width
    for row in reversed(above):
        cells = row.cells
        if len(cells) > width:  # Spaces also part a name from its unit.
            cells = re.findall(r"\S+(?:\s+[(\[][^)\]]*[)\]])?", row.text)
        if re.fullmatch(r"[-=:|+\s]*", row.text):
            continue
        require(
            any(names) or len(row.cells) > width or _number(row.cells[0])[0] is None,
            f"{path}, line {row.line}: not every value of {row.text[:40]!r} is a number.",
        )
        if len(cells) == width - 1 and width > 3:  # R gives its row numbers no name.
            cells = ["", *cells]
        if len(cells) != width:
            units = [unit for unit, word in _UNITS.items() if word.search(row.text.lower())]
            require(
                any(names) or not (len(row.cells) > 1 and (units or _names_parts(row.text))),
                f"{path}, line {row.line}: the header does not have one name for each of the "
                f"{width} columns. Part its names as the numbers are parted.",
            )
            break
        spaced = (re.sub(r"(?<=[a-z]{2})(?=[A-Z]|dB)", " ", cell).lower() for cell in cells)
        names = [f"{cell} {name}".strip() for cell, name in zip(spaced, names, strict=True)]
        if not all(_is_unit(cell) for cell in cells):
            break
    return names


def _is_unit(cell: str) -> bool:
    return bool(
        re.fullmatch(
            r"[(\[]?\s*(\w?|m?v|volts?|db|lin\w*|deg\w*|rad\w*|[°º-])\s*[)\]]?", cell.lower()
        )
    )


def _names_parts(text: str) -> bool:
    return any(_QUANTITIES[part].search(text.lower()) for part in ("phase", "imag"))


def _column(path: Path, name: str, rows: list[Row], place: int) -> _Column:
    values, units = zip(*(_number(row.cells[place]) for row in rows), strict=True)
    for row, value, unit in zip(rows, values, units, strict=True):
        require(
            value is not None,
            f"{path}, line {row.line}: {row.cells[place][:40]!r} is not a number. Every column "
            "must hold numbers, so number any named states.",
        )
        require(unit == units[0], f"{path}, line {row.line}: write each column in one unit.")
    return _Column(f"{name} {units[0]}".strip(), np.array(values))


def _sort_columns(path: Path, columns: list[_Column]) -> tuple[_Column, dict[str, _Column]]:
    """The control values, and the two parts of the reflection by name."""
    has_header = any(column.name for column in columns)
    if len(columns) > 3 and has_header and _INDEX.fullmatch(columns[0].name):
        columns = columns[1:]
    kinds = [_kind(column.name) for column in columns]
    if None not in kinds or kinds[0] in kinds[1:]:  # Such as "phase state".
        kinds[0] = None
    if len(columns) == 3 and kinds[0] is None and {*kinds} <= {None, "magnitude", "phase"}:
        # What has no known name is in the usual order, or is the other of the two.
        is_swapped = kinds[1] == "phase" or kinds[2] == "magnitude"
        usual = ("phase", "magnitude") if is_swapped else ("magnitude", "phase")
        kinds[1:] = [kind or own for kind, own in zip(kinds[1:], usual, strict=True)]
    for pair in (("magnitude", "phase"), ("real", "imag")):
        if all(kinds.count(kind) == 1 for kind in pair):
            others = [own for own, kind in zip(columns, kinds, strict=True) if kind is None]
            if others[1:]:
                logger.info(f"{path}: took the column {others[0].name!r} for the control value.")
            return others[0], {kind: columns[kinds.index(kind)] for kind in pair}
    found = ", ".join(repr(column.name) for column in columns) if has_header else len(columns)
    raise InputError(
        f"{path} has the columns: {found}. Give a control value, one magnitude and one phase, "
        "under a header such as: Voltage (V), Magnitude (dB), Phase (deg)."
    )


def _unit(path: Path, column: _Column, key: str, given: str | None, *units: str) -> str | None:
    require(given in (None, *units), f"{key}={given} must be {' or '.join(units)}.")
    named = [unit for unit in units if _UNITS[unit].search(column.name)]
    require(
        not (given and named) or given in named,
        f"{key}={given}, but {path} names that column {column.name!r}. Correct one of them.",
    )
    return given or (named[0] if len(named) == 1 else None)


def _linear(path: Path, column: _Column, given: str | None) -> np.ndarray:
    unit, values = _unit(path, column, "magnitude_unit", given, "db", "linear"), column.values
    is_loss = bool(re.search("loss|atten", column.name))
    if unit is None and values.min() <= 0 and (values.min() < 0 or not values.any()):
        unit = "db"
    is_plain = not (is_loss or re.search(r"power|effic|\^2|²|%", column.name))
    require(
        unit is not None or (is_plain and values.max() <= 1),
        f"magnitude_unit is needed, as {path} does not say whether magnitudes up to "
        f"{values.max():g} are db or linear. Linear is |v|, not a power or per cent.",
    )
    if unit == "db":
        return 10 ** (np.minimum(-values if is_loss and values.mean() > 0 else values, 400) / 20)
    require(
        is_plain and values.min() >= 0,
        f"{path}: a linear magnitude is |v|, so it is not negative, a loss, a power or per cent.",
    )
    return values


def _radians(path: Path, column: _Column, given: str | None) -> np.ndarray:
    unit = _unit(path, column, "phase_unit", given, "deg", "rad")
    largest = abs(column.values).max()
    require(
        unit is not None or largest > MOST_RADIANS or not largest,
        f"phase_unit is needed, as {path} does not say whether phases up to {largest:g} are deg "
        "or rad.",
    )
    return column.values if unit == "rad" else np.radians(column.values)


def _check_passive(path: Path, largest: float) -> None:
    gain_db = 20 * math.log10(largest) if largest else -math.inf
    require(
        gain_db <= MOST_GAIN_DB,
        f"{path} has a reflection of {gain_db:+.1f} dB, and a passive element has at most 0. "
        "Check the units and the order of the columns. Head a column of losses 'Loss (dB)'.",
    )
    if gain_db > 0.01:
        logger.warning(f"{path} has a reflection of {gain_db:+.2f} dB, which is used as it is.")
