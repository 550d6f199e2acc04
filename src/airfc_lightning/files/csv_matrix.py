"""A real or complex matrix from a CSV file, as NumPy, pandas, MATLAB or a spreadsheet saves it."""

import codecs
import csv
import io
import re
from pathlib import Path

import numpy as np

from airfc_lightning.errors import InputError, require

MAX_CSV_BYTES = 2**26

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
# A spreadsheet's error, such as #DIV/0!, is a bad value and no comment.
_COMMENT = re.compile(r"\s*(#(?![A-Z/0]+[!?]|N/A|#)|sep=)")
_NUMBER_LIKE = re.compile(r"[(\s]*[-+−]?[.,]?\d|#")

Row = tuple[int, list[str]]


def read_csv_matrix(path: Path) -> np.ndarray:
    """The file's numbers as complex128 ``[rows, columns]``, without its header and row labels."""
    require(
        path.stat().st_size <= MAX_CSV_BYTES,
        f"{path} is over the CSV limit of {MAX_CSV_BYTES // 2**20} MiB. Save it as .npy.",
    )
    rows = _strip_labels(path, _split(_decode(path.read_bytes())))
    require(bool(rows), f"{path} holds no row of numbers. Save one matrix row on each line.")
    _require_one_decimal_mark(path, rows)
    width = len(rows[0][1])
    matrix = np.empty((len(rows), width), dtype=np.complex128)
    for index, (line, cells) in enumerate(rows):
        require(
            len(cells) == width,
            f"{path}, line {line}: {len(cells)} values where earlier rows have {width}. "
            "Give every row the same length, and use semicolons with decimal commas.",
        )
        for column, cell in enumerate(cells):
            number = _parse(cell)
            if number is None:
                raise InputError(
                    f"{path}, line {line}: {cell[:40]!r} is not a number. Write it like 1.5-2i."
                )
            matrix[index, column] = number
    return matrix


def _decode(content: bytes) -> str:
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS if content.startswith(mark)), None)
    # Legacy code pages differ only in labels, which are dropped.
    return content.decode(encoding or "utf-8-sig", errors="replace").rstrip("\x1a")


def _split(text: str) -> list[Row]:
    """The non-empty rows with their line numbers, less trailing empty cells and comments."""
    lines = ["" if _COMMENT.match(line) else line for line in text.splitlines()]
    last = next((line for line in reversed(lines) if line.strip(" \t,;")), "").strip()
    unquoted = re.sub(r'"[^"]*"', "0", last)
    delimiter = next((mark for mark in ";\t|," if mark in unquoted), None)
    if delimiter is None and _parse(unquoted) is None:
        table = [line.split() for line in lines]
    else:
        source = io.StringIO("\n".join(lines))
        table = list(csv.reader(source, delimiter=delimiter or ",", skipinitialspace=True))
    rows = []
    for line, raw_cells in enumerate(table, start=1):
        cells = [cell.strip() for cell in raw_cells]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            rows.append((line, cells))
    return rows


def _is_label(cell: str) -> bool:
    # A mistyped number must be reported, not dropped; "i" and "j" alone are names.
    return not _NUMBER_LIKE.match(cell) and (_parse(cell) is None or cell.isalpha())


def _is_header(cells: list[str]) -> bool:
    missing_values = {"nan", "inf", "na", "n/a", "#n/a", "null"}
    return all(map(_is_label, cells)) and not missing_values & {cell.lower() for cell in cells}


def _strip_labels(path: Path, rows: list[Row]) -> list[Row]:
    header: list[str] = []
    while rows and _is_header(rows[0][1]):
        header, rows = rows[0][1], rows[1:]
    if not rows:
        return rows
    line, first = rows[0]
    if len(rows) > 1 and first[0] == "" and _counts_up(first[1:]) and rows[1][1][0]:
        header, rows = first, rows[1:]  # pandas' own labels: an empty corner, then 0, 1, 2…
    elif not header and len(rows) > 1 and len(first) > 1 and _counts_up(first):
        others = [cell for _, cells in rows[1:] for cell in cells]
        require(
            all(cell.lstrip("+-").isdigit() for cell in others),
            f"{path}, line {line}: {','.join(first[:4])}… could be column numbers or weights. "
            "Delete the line if it is a header, or write its values as 0.0, 1.0…",
        )
    require(
        len(header) < 2 or len(header) <= len(rows[0][1]),
        f"{path}, line {rows[0][0]}: fewer values than the header has names. Fill every column.",
    )
    first_column = [cells[0] for _, cells in rows]
    if header[:1] == [""] or _is_header(first_column):
        return [(line, cells[1:]) for line, cells in rows if cells[1:]]
    require(
        not (header[:1] and header[0].lower() in ("index", "id", "row", "unnamed: 0")),
        f"{path}: the column {header[:1]} looks like row numbers. Delete it, or rename it.",
    )
    return rows


def _counts_up(cells: list[str]) -> bool:
    return any(cells == [str(start + n) for n in range(len(cells))] for start in (0, 1))


def _require_one_decimal_mark(path: Path, rows: list[Row]) -> None:
    """A comma inside a cell is a decimal mark only where it cannot be a thousands separator."""
    with_comma = [(line, cell) for line, cells in rows for cell in cells if "," in cell]
    if with_comma:
        has_point = any("." in cell for _, cells in rows for cell in cells)
        unsure = all(_MAYBE_THOUSANDS.fullmatch(cell) for _, cell in with_comma)
        line, cell = with_comma[0]
        require(
            not (has_point or unsure),
            f"{path}, line {line}: the comma in {cell[:40]!r} could mark decimals or thousands. "
            "Save with decimal points and no thousands separators.",
        )


def _parse(cell: str) -> complex | None:
    text = cell.replace("−", "-").replace(",", ".").strip("() ").lower()
    text = re.sub(r"\s*([+-])\s*", r"\1", text).replace("+-", "-")
    text = re.sub(r"\s*\*?(?:im|i|j)$", "j", text)
    # Brackets around a real number are an accountant's minus sign, not Python's complex.
    is_doubtful = "_" in text or (cell.startswith("(") and not text.endswith("j"))
    try:
        return None if is_doubtful else complex(text)
    except ValueError:
        return None
