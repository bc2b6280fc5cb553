"""From the bytes of a CSV or TSV file to a rectangle of cells, and from cells to numbers."""

import csv
import io
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

from cqp_deploy.support.errors import InputError
from cqp_deploy.support.limits import MAX_TEXT_BYTES, check_file
from cqp_deploy.support.text import decode

_DELIMITERS = ("\t", ";", "|", ",", " ")
_GROUPING = str.maketrans({"−": "-", " ": "", "\u00a0": "", "\u202f": "", "'": "", "’": ""})
_GROUPED = r"\d{{1,3}}(?:[{group} \u00a0\u202f'’]\d{{3}})+"
_NUMBER = r"[-+−]?(?:(?:\d+|" + _GROUPED + r")(?:[{point}]\d*)?|[{point}]\d+)(?:[eE][-+]?\d+)?"
_PATTERNS = {
    ".": re.compile(_NUMBER.format(point=".", group=",")),
    ",": re.compile(_NUMBER.format(point=",", group=".")),
}
_LEADING_ZERO = re.compile(r"[-+−]?0[.,]")


@dataclass(frozen=True)
class Table:
    """Rows of equal length, each with its line in the file and its columns' places there."""

    path: Path
    header: list[str] | None
    rows: list[list[str]]
    lines: list[int]
    places: list[int]
    delimiter: str
    notes: tuple[str, ...]

    def column_name(self, column: int) -> str:
        title = f" ('{self.header[column]}')" if self.header and self.header[column] else ""
        return f"column {self.places[column] + 1}{title}"

    def cell_error(self, row: int, column: int, problem: str, remedy: str) -> InputError:
        place = f"{self.path}, row {self.lines[row]}, {self.column_name(column)}"
        return InputError(f"{place}: '{self.rows[row][column][:40]}' {problem}.", remedy)


def read_table(path: Path) -> Table:
    check_file(path, MAX_TEXT_BYTES, "data file")
    try:
        text, page = decode(path.read_bytes())
        text = unicodedata.normalize("NFC", text).rstrip("\x1a")
        declared = re.match(r'"?sep=(.)"?\s*?(\r\n|\n|\r)', text)
        delimiter = (
            declared[1] if declared else max(_DELIMITERS, key=lambda d: _delimiter_score(text, d))
        )
        numbered = list(_rows(text, delimiter))[bool(declared) :]
    except (UnicodeError, csv.Error) as error:
        raise InputError(
            f"{path} cannot be read as a NumPy file or a table: {error}.",
            "Save the data again as UTF-8 CSV, .npy or .npz.",
        ) from error
    notes = [f"{path.name} is not Unicode; its text was read as {page}."] if page else []
    first = next((i for i, (_, cells) in enumerate(numbered) if _is_data(cells, numbered)), None)
    if first is None:
        raise InputError(f"{path} has no rows of numbers.", "Give one sample a row.")
    header, rows = _header(numbered, first), numbered[first:]
    # Files that were joined repeat their header.
    rows = [(line, cells) for line, cells in rows if cells != header]
    if _counts_columns(rows[0][1]) and header is None:
        header, rows = rows[0][1], rows[1:]
    if not rows:
        raise InputError(f"{path} has a header but no samples.", "Give one sample a row.")
    return _rectangle(path, header, rows, delimiter, notes)


def is_number(cell: str) -> bool:
    return any(pattern.fullmatch(cell) for pattern in _PATTERNS.values())


def decimal_mark(table: Table, columns: list[int]) -> str:
    """Decided once for the file, by the cells that can be read in only one way."""
    votes: Counter[str] = Counter()
    doubtful = None
    for cell in {cells[column] for cells in table.rows for column in columns}:
        marks = [mark for mark in _PATTERNS if mark in cell]
        readings = [mark for mark in _PATTERNS if marks and _PATTERNS[mark].fullmatch(cell)]
        if len(readings) == 1 or (readings and _LEADING_ZERO.match(cell)):
            votes[readings[0] if len(readings) == 1 else marks[0]] += 1
        elif readings and (marks[0] == ",") != (table.delimiter == ";"):
            doubtful = cell
    if votes:
        return votes.most_common(1)[0][0]
    if doubtful:
        row = next(row for row, cells in enumerate(table.rows) if doubtful in cells)
        raise table.cell_error(
            row,
            table.rows[row].index(doubtful),
            "could have a decimal mark or a thousands mark",
            "Save the file with commas between columns, decimal points and no thousands marks.",
        )
    return "," if table.delimiter == ";" else "."


def to_number(cell: str, mark: str) -> float | None:
    if not _PATTERNS[mark].fullmatch(cell):
        return {"true": 1.0, "false": 0.0}.get(cell.lower())
    plain = cell.translate(_GROUPING)
    return float(
        plain.replace(",", "") if mark == "." else plain.replace(".", "").replace(",", ".")
    )


def _rows(text: str, delimiter: str) -> Iterable[tuple[int, list[str]]]:
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)
    for cells in reader:
        stripped = [cell.strip().strip("\ufeff\u200b") for cell in cells]
        while stripped and not stripped[-1]:
            stripped.pop()
        if stripped and not (stripped[0].startswith("#") and not any(map(is_number, stripped))):
            yield reader.line_num, stripped
        elif len(stripped) > 1:  # NumPy writes its header behind a #
            yield reader.line_num, [stripped[0].lstrip("# "), *stripped[1:]]


def _delimiter_score(text: str, delimiter: str) -> float:
    """How well a delimiter cuts the first rows into the same number of numeric cells."""
    rows = [cells for _, cells in islice(_rows(text[: 2**20], delimiter), 50)]
    widths = Counter(len(cells) for cells in rows if len(cells) > 1)
    if not widths:
        return 0.0
    width, count = widths.most_common(1)[0]
    numbers = sum(is_number(cell) for cells in rows if len(cells) == width for cell in cells)
    # One cell a row may be a label. A comma or a space that merely cuts numbers must not win.
    share = min(1.0, numbers / count / (width - 1))
    return count / len(rows) * share * (0.8 if delimiter in ", " else 1.0)


def _is_data(cells: list[str], numbered: list[tuple[int, list[str]]]) -> bool:
    typical = numbered[(len(numbered) * 3) // 4][1]
    numbers = sum(map(is_number, cells))
    return (
        numbers > 0
        and 2 * numbers >= sum(map(is_number, typical))
        and 2 * len(cells) > len(typical)
    )


def _header(numbered: list[tuple[int, list[str]]], first: int) -> list[str] | None:
    """The first full-width row above the data: titles are narrower, and units come after it."""
    width = len(numbered[first][1])
    return next((cells for _, cells in numbered[:first] if len(cells) >= width), None)


def _counts_columns(cells: list[str]) -> bool:
    """pandas numbers the columns of an array, and writes that as the header."""
    numbers = [cell for cell in cells if is_number(cell)]
    first = 1 if len(numbers) >= 8 and numbers[0] == "1" else 0
    return len(numbers) >= 3 and numbers == [str(first + index) for index in range(len(numbers))]


def _rectangle(
    path: Path,
    header: list[str] | None,
    rows: list[tuple[int, list[str]]],
    delimiter: str,
    notes: list[str],
) -> Table:
    width = len(header) if header else Counter(len(cells) for _, cells in rows).most_common(1)[0][0]
    while len(rows) > 1 and len(rows[-1][1]) == 1 < width and not is_number(rows[-1][1][0]):
        notes.append(f"Row {rows.pop()[0]} of {path.name} was taken for a footer and left out.")
    for line, cells in rows:
        if len(cells) > width:
            raise InputError(
                f"{path}, row {line}, column {width + 1}: the row has {len(cells)} cells, "
                f"where {width} are expected.",
                "Give every row the same columns, and quote cells that hold the delimiter.",
            )
        cells.extend([""] * (width - len(cells)))
    places = [place for place in range(width) if any(cells[place] for _, cells in rows)]
    return Table(
        path,
        header and [header[place] for place in places],
        [[cells[place] for place in places] for _, cells in rows],
        [line for line, _ in rows],
        places,
        delimiter,
        tuple(notes),
    )
