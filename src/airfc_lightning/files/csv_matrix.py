"""A real or complex matrix from a CSV file, as NumPy, pandas, R, MATLAB or Excel saves it."""

import codecs
import csv
import io
import logging
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from airfc_lightning.errors import InputError, require

logger = logging.getLogger(__name__)

MAX_CSV_BYTES = 2**26

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
# A spreadsheet's error, such as #DIV/0!, is a bad value and no comment.
_COMMENT = re.compile(r"\s*(#(?![A-Z/0]+[!?]|N/A|#)|sep=|```)")
_NUMBER_LIKE = re.compile(r"[(\s]*[-+−]?[.,]?\d|#")
_QUOTED_ROW_NUMBER = re.compile(r'\s*"\d+"[^"]+')
_INDEX_NAME = re.compile(r"index|id|row|unnamed: 0(\.\d+)?", re.IGNORECASE)
# A column of weights may bear these names too, so they mark an index only over 0, 1, 2…
_LIKELY_INDEX_NAME = re.compile(
    r"(i|n|no|nr|idx|name|label|rows?|neuron|unit|out|output|class)([ _.]?(id|index|no|names?))?",
    re.IGNORECASE,
)


class Row(NamedTuple):
    """A line's cells, less the empty ones at its end, and the line as it was written."""

    line: int
    cells: list[str]
    text: str


def read_csv_matrix(path: Path) -> np.ndarray:
    """The file's numbers as complex128 ``[rows, columns]``, without its header and row labels."""
    require(
        path.stat().st_size <= MAX_CSV_BYTES,
        f"{path} is over the CSV limit of {MAX_CSV_BYTES // 2**20} MiB. Save it as .npy.",
    )
    table = split_rows(decode_text(path.read_bytes()))
    rows = _strip_labels(path, [row for row in table if row.cells])
    require(bool(rows), f"{path} holds no row of numbers. Save one matrix row on each line.")
    require_one_decimal_mark(path, rows)
    width = len(rows[0].cells)
    matrix = np.empty((len(rows), width), dtype=np.complex128)
    for index, (line, cells, _) in enumerate(rows):
        require(
            len(cells) == width,
            f"{path}, line {line}: {len(cells)} values where earlier rows have {width}. "
            "Give every row the same length, and use semicolons with decimal commas.",
        )
        for column, cell in enumerate(cells):
            number = parse_number(cell)
            if number is None:
                shown = repr(cell[:40]) if cell else "an empty cell"
                raise InputError(
                    f"{path}, line {line}: {shown} is not a number. Write it like 1.5-2i."
                )
            matrix[index, column] = number
    for row in table:
        if not row.cells and row.line > rows[0].line and row.text.strip():
            logger.warning(f"{path}, line {row.line}: left out a row of empty cells.")
            break
    return matrix


def decode_text(content: bytes) -> str:
    """A text file's content, by its byte order mark or else as UTF-8."""
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS if content.startswith(mark)), None)
    # Legacy code pages differ only in labels, which are dropped.
    return content.decode(encoding or "utf-8-sig", errors="replace").rstrip("\x1a")


def split_rows(text: str) -> list[Row]:
    """A row for each line; comments and blank lines have no cells."""
    lines = ["" if _COMMENT.match(line) else line for line in text.splitlines()]
    last = next((line for line in reversed(lines) if line.strip(" \t,;")), "").strip()
    unquoted = re.sub(r'"[^"]*"', "0", last)
    delimiter = next((mark for mark in ";\t|," if mark in unquoted), None)
    if delimiter is None and parse_number(unquoted) is None:
        words = (re.findall(r'"[^"]*"(?!\S)|\S+', line) for line in lines)
        table = [(n, [word.strip('"') for word in found]) for n, found in enumerate(words, start=1)]
    else:
        source = io.StringIO("\n".join(lines))
        reader = csv.reader(source, delimiter=delimiter or ",", skipinitialspace=True)
        table = [(reader.line_num, cells) for cells in reader]
    rows = []
    for line, raw_cells in table:
        cells = [cell.strip() for cell in raw_cells]
        while cells and not cells[-1]:
            cells.pop()
        rows.append(Row(line, cells, lines[line - 1]))
    return rows


def _is_label(cell: str) -> bool:
    # A mistyped number must be reported, not dropped; "i" and "j" alone are names.
    return not _NUMBER_LIKE.match(cell) and (parse_number(cell) is None or cell.isalpha())


def _is_header(cells: list[str]) -> bool:
    missing_values = {"nan", "inf", "na", "n/a", "#n/a", "null"}
    return all(map(_is_label, cells)) and not missing_values & {cell.lower() for cell in cells}


def _strip_labels(path: Path, rows: list[Row]) -> list[Row]:
    header: list[str] = []
    while rows and _is_header(rows[0].cells):
        header, rows = rows[0].cells, rows[1:]
    if not rows:
        return rows
    if len(header) < len(rows[0].cells) and all(map(_ends_empty, rows)):
        logger.warning(f"{path}: left out an empty last column. Fill it if it holds weights.")
    margin = min(next(n for n, cell in enumerate(row.cells) if cell) for row in rows)
    if margin and (len(header) < 2 or not any(header[:margin])):
        logger.warning(f"{path}: left out an empty first column. Fill it if it holds weights.")
        header, rows = header[margin:], _without_columns(rows, margin)
    if _numbers_the_columns(rows):
        logger.info(f"{path}, line {rows[0].line}: took these for column numbers, not weights.")
        header, rows = rows[0].cells, rows[1:]
    width = len(rows[0].cells)
    require(
        len(header) < 2 or len(header) <= width,
        f"{path}, line {rows[0].line}: fewer values than the header has names. Fill every column.",
    )
    if len(header) == width - 1 and _has_row_numbers_as_in_r(header, rows):
        header = ["", *header]
    names = header if len(header) == width else []  # Anything shorter is a title.
    labelled = 0
    while rows and _starts_with_labels(path, names[labelled] if names[labelled:] else None, rows):
        rows, labelled = _without_columns(rows, 1), labelled + 1
    if len(rows) > 1:
        _question_first_row(path, rows, has_header=bool(names))
        _question_first_column(path, rows, has_labels=labelled > 0)
    return rows


def _ends_empty(row: Row) -> bool:
    return row.text.rstrip(' "').endswith(tuple(",;\t|"))


def _without_columns(rows: list[Row], count: int) -> list[Row]:
    return [row._replace(cells=row.cells[count:]) for row in rows if row.cells[count:]]


def _numbers_the_columns(rows: list[Row]) -> bool:
    """Whether the first row is a header of numbers, told by the corner above the row labels."""
    if len(rows) < 2:
        return False
    corner, *others = first = rows[0].cells
    below = [row.cells[0] for row in rows[1:]]
    if len(first) == len(rows[1].cells) - 1:  # No corner at all.
        return _counts_up(first) and (_counts_up(below) or _is_header(below))
    if not (others and below[0] and _is_header([corner])):
        return False
    if not corner:
        is_index = _is_header(below) or (len(below) > 1 and _counts_up(below))
        return _counts_up(others) or (is_index and all(map(str.isdecimal, others)))
    is_named = _INDEX_NAME.fullmatch(corner) is not None
    return _counts_up(others) and (is_named or all(map(str.isdecimal, below)))


def _has_row_numbers_as_in_r(header: list[str], rows: list[Row]) -> bool:
    """R's write.table gives the row names no heading, and may not quote them."""
    column = [row.cells[0] for row in rows]
    if not header or (len(header) == 1 and not header[0].isdecimal()):  # Perhaps a title.
        return False
    quoted = all(_QUOTED_ROW_NUMBER.fullmatch(row.text) for row in rows)
    is_marked = _counts_up(header) or not _whole(rows, from_column=1)
    counts = _counts_up([cell.removesuffix(".0") for cell in column])
    return quoted or _is_header(column) or (counts and is_marked)


def _starts_with_labels(path: Path, name: str | None, rows: list[Row]) -> bool:
    """Whether the first column, headed ``name``, is shown by the file to hold no weights."""
    column = [row.cells[0] for row in rows]
    if any(column) and _is_header(column):
        return True
    quoted = all(
        _QUOTED_ROW_NUMBER.fullmatch(row.text) and row.text.split('"')[1] == row.cells[0]
        for row in rows
    )
    counts = _counts_up(column) and len(rows[0].cells) > 1
    is_index = bool(name and _INDEX_NAME.fullmatch(name))
    if counts and (name == "" or (quoted and not _whole(rows, from_column=1))):
        logger.info(f"{path}: took the first column for row numbers, not weights.")
        return True
    is_likely = bool(name and len(rows) > 1 and _LIKELY_INDEX_NAME.fullmatch(name))
    if name == "" or (counts and (is_index or is_likely)):
        logger.warning(
            f"{path}: left out the column {name or 'without a name'} ({_start(column)}) as row "
            "labels. If it holds weights, name it like w0."
        )
        return True
    require(
        not is_index,
        f"{path}: the column {name!r} looks like row numbers. Delete it, or rename it.",
    )
    return False


def _question_first_row(path: Path, rows: list[Row], has_header: bool) -> None:
    first, whole = rows[0].cells, _whole(rows[1:])
    doubt = f"{path}, line {rows[0].line}: {_start(first)} could be column numbers or weights."
    require(
        has_header or whole or len(first) < 2 or not _counts_up(first),
        f"{doubt} Delete the line if it is a header, or write its values as 0.0, 1.0…",
    )
    if _resembles_numbering(first, whole) or (first == ["0"] and not (whole or has_header)):
        logger.warning(f"{doubt} They are read as weights; delete the line if it is a header.")


def _question_first_column(path: Path, rows: list[Row], has_labels: bool) -> None:
    if len(rows[0].cells) < 2:
        return
    column, whole = [row.cells[0] for row in rows], _whole(rows, from_column=1)
    doubt = f"{path}: the first column ({_start(column)}) could be row numbers or weights."
    require(
        has_labels or whole or not _counts_up(column),
        f"{doubt} Delete it if it is an index (pandas: index=False; R: row.names=FALSE), "
        "or write its values as 0.0, 1.0…",
    )
    if _resembles_numbering(column, whole):
        logger.warning(f"{doubt} It is read as weights; delete it if it is an index.")


def _resembles_numbering(cells: list[str], among_integers: bool) -> bool:
    """0, 1, 2… in any notation, or distinct integers among fractions, as a filtered index is."""
    if len(cells) < 3:
        return len(cells) == 2 and _counts_up(cells)
    if not among_integers and all(map(str.isdecimal, cells)) and len(set(cells)) == len(cells):
        return True
    return any(
        all(parse_number(cell) == n for n, cell in enumerate(cells, start)) for start in (0, 1)
    )


def _counts_up(cells: list[str]) -> bool:
    return any(all(cell == str(n) for n, cell in enumerate(cells, start)) for start in (0, 1))


def _whole(rows: list[Row], from_column: int = 0) -> bool:
    return all(cell.lstrip("+-−").isdigit() for row in rows for cell in row.cells[from_column:])


def _start(cells: list[str]) -> str:
    return ", ".join(cell[:12] for cell in cells[:3]) + "…"


def require_one_decimal_mark(path: Path, rows: list[Row]) -> None:
    """A comma inside a cell is a decimal mark only where it cannot be a thousands separator."""
    with_comma = [(line, cell) for line, cells, _ in rows for cell in cells if "," in cell]
    if with_comma:
        has_point = any("." in cell for row in rows for cell in row.cells)
        unsure = all(_MAYBE_THOUSANDS.fullmatch(cell) for _, cell in with_comma)
        line, cell = with_comma[0]
        require(
            not (has_point or unsure),
            f"{path}, line {line}: the comma in {cell[:40]!r} could mark decimals or thousands. "
            "Save with decimal points and no thousands separators.",
        )


def parse_number(cell: str) -> complex | None:
    """A cell's number, or ``None`` if it holds something else."""
    text = cell.replace("−", "-").replace(",", ".").strip("() ").lower()
    text = re.sub(r"\s*([+-])\s*", r"\1", text).replace("+-", "-")
    text = re.sub(r"\s*\*?(?:im|i|j)$", "j", text)
    # Brackets around a real number are an accountant's minus sign, not Python's complex.
    is_doubtful = "_" in text or (cell.startswith("(") and not text.endswith("j"))
    try:
        return None if is_doubtful else complex(text)
    except ValueError:
        return None
