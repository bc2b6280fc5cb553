"""From the text of a CSV or TSV file to rows of cells, and from cells to numbers, however spelt.

Only a sample of the rows is held in memory.
"""

import csv
import io
import random
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import islice, zip_longest
from pathlib import Path
from typing import IO

from cqp_deploy.support.errors import InputError
from cqp_deploy.support.limits import MAX_TEXT_BYTES, check_file
from cqp_deploy.support.notes import Note
from cqp_deploy.support.text import encoding_of

LABEL_TITLES = ("label", "labels", "class", "target", "category", "species", "digit")
_DELIMITERS = ("\t", ";", "|", ",", " ")
_INVISIBLE = str.maketrans("", "", "\ufeff\u200b")
_HEAD_ROWS, _MOST_SAMPLED = 100, 2000
_LONG_COUNT = 8  # no sample counts this far by chance
_BYTES_A_SAMPLED_CELL = 50  # of the file. In memory, a cell takes about as many.

Row = tuple[int, list[str]]
"""A line's number in the file, and its cells."""
Rows = Callable[[], Iterator[Row]]
_GROUPING = str.maketrans({"−": "-", " ": "", "\u00a0": "", "\u202f": "", "'": "", "’": ""})
_GROUPED = r"\d{{1,3}}(?:[{group} \u00a0\u202f'’]\d{{3}})+"
_NUMBER = r"[-+−]?(?:(?:\d+|" + _GROUPED + r")(?:[{point}]\d*)?|[{point}]\d+)(?:[eE][-+]?\d+)?"
_PATTERNS = {
    ".": re.compile(_NUMBER.format(point=".", group=",")),
    ",": re.compile(_NUMBER.format(point=",", group=".")),
}
_LEADING_ZERO = re.compile(r"[-+−]?0[.,]")
_TOTALS = {"total", "totals", "grand total", "sum"}
_GAPS = {"", "na", "n/a", "#n/a", "nan", "null", "none", "?", "-"}


@dataclass(frozen=True)
class Text:
    """`open` gives it from the start. A format that knows its `delimiter` or its header says so."""

    name: str
    size: int
    open: Callable[[], IO[str]]
    notes: tuple[Note, ...] = ()
    delimiter: str | None = None
    has_header: bool = False
    guessed_encoding: str | None = None
    doubts: tuple[Note, ...] = ()


@dataclass(frozen=True)
class TextTable:
    """`rows` reads all `count` of them again. `places` are the columns' places in the file."""

    name: str
    header: list[str] | None
    sample: list[list[str]]
    rows: Rows
    count: int
    places: list[int]
    delimiter: str

    @property
    def file(self) -> str:
        return Path(self.name).name

    def title(self, column: int) -> str:
        return self.header[column] if self.header else ""

    def sampled(self, column: int) -> list[str]:
        return [cells[column] for cells in self.sample]

    def column_name(self, column: int) -> str:
        title = f" ('{self.title(column)}')" if self.title(column) else ""
        return f"column {self.places[column] + 1}{title}"

    def cell_error(self, row: Row, column: int, problem: str, remedy: str) -> InputError:
        place = f"{self.name}, row {row[0]}, {self.column_name(column)}"
        return InputError(f"{place}: '{row[1][column][:40]}' {problem}.", remedy)


def text_file(path: Path, named_encoding: str | None) -> Text:
    check_file(path, MAX_TEXT_BYTES, "data file")
    try:
        with path.open("rb") as file:
            encoding = named_encoding or encoding_of(file)
    except UnicodeError as error:
        raise InputError(
            f"{path} is not in a known format, nor is it a table of text: {error}.",
            "Save the data as UTF-8 CSV, xlsx, Parquet or .npz, or name its --text-encoding.",
        ) from error
    guess = None if named_encoding or encoding.startswith("utf") else encoding
    opener = partial(path.open, encoding=encoding, newline="")
    return Text(str(path), path.stat().st_size, opener, guessed_encoding=guess)


def read_table(text: Text, notes: list[Note]) -> TextTable:
    head = "".join(islice(_lines(text), _HEAD_ROWS))
    declared = re.match(r'"?sep=(.)"?\s*?(\r\n|\n|\r)', head)
    stated = text.delimiter or (declared and declared[1])
    delimiter = stated or max(_DELIMITERS, key=partial(_delimiter_score, head))

    def numbered() -> Iterator[Row]:
        try:
            yield from islice(_rows(_lines(text), delimiter), bool(declared), None)
        except csv.Error as error:
            raise InputError(
                f"{text.name} cannot be read as a table: {error}.",
                "Check its quotes, or save it again.",
            ) from error

    top = list(islice(numbered(), _HEAD_ROWS))
    if (first := _first_sample(top)) is None:
        raise InputError(
            f"{text.name} has no rows of numbers or of categories.", "Give one sample a row."
        )
    header = top[0][1] if text.has_header else _header(top, first)
    if header is None and (_counts_columns(top[first][1]) or _titles_the_label(top[first:])):
        header = top[first][1]
    width = len(header) if header else Counter(len(c) for _, c in top[first:]).most_common(1)[0][0]
    start = 0 if text.has_header else first
    # Files that were joined repeat their header. But a sample may equal a header of numbers.
    is_numbers = header is not None and all(map(is_number, header))
    keeps_copies = header is not None and (text.has_header or _could_be_data(header, top[first:]))
    start += top[start][1] == header
    copies = []

    def body() -> Iterator[Row]:
        for row in islice(numbered(), start, None):
            if is_numbers and row[1] == header:
                copies.append(row[0])
            if keeps_copies or row[1] != header:
                yield row

    table, footers = _surveyed(text, header, body, width, delimiter)
    notes += [*text.notes, *(Note("footer", row=line, file=table.file) for line in footers)]
    if above := [line for line, cells in top[:start] if cells != header]:
        notes.append(Note("rows_above", rows=above, file=table.file))
    if blank := [x for n, x in enumerate(header or ()) if x and n not in table.places]:
        notes.append(Note("empty_columns", titles=blank, file=table.file))
    if copies and not text.has_header:
        row, file = copies[0], table.file
        notes.append(Note("header_as_row" if keeps_copies else "header_again", row=row, file=file))
    return table


def _lines(text: Text) -> Iterator[str]:
    try:
        with text.open() as file:
            for line in file:
                if not line.isascii():
                    line = unicodedata.normalize("NFC", line).translate(_INVISIBLE)
                yield line.rstrip("\x1a")
    except UnicodeError as error:
        raise InputError(
            f"{text.name} cannot be read as text: {error}.",
            "Name its encoding with --text-encoding, or save it again as UTF-8.",
        ) from error


def _rows(lines: Iterable[str], delimiter: str) -> Iterator[Row]:
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    for cells in reader:
        stripped = list(map(str.strip, cells))
        while stripped and not stripped[-1]:
            stripped.pop()
        if stripped and not (stripped[0].startswith("#") and not any(map(is_number, stripped))):
            yield reader.line_num, stripped
        elif len(stripped) > 1:  # NumPy writes its header behind a #
            yield reader.line_num, [stripped[0].lstrip("# "), *stripped[1:]]


def _delimiter_score(text: str, delimiter: str) -> float:
    """How well a delimiter cuts the first rows into the same number of numbers or plain words."""
    lines = io.StringIO(text[: 2**20], newline="")
    try:
        rows = [cells for _, cells in islice(_rows(lines, delimiter), 50)]
    except csv.Error:  # a cell that is too long
        return 0.0
    widths = Counter(len(cells) for cells in rows if len(cells) > 1)
    if not widths:
        return 0.0
    width, count = widths.most_common(1)[0]
    found = [cell for cells in rows if len(cells) == width for cell in cells]
    numbers = sum(map(is_number, found))
    plain = sum(is_number(cell) or set(cell).isdisjoint("\t;|,") for cell in found)
    # One cell a row may be a label. A comma or a space that merely cuts numbers must not win.
    share = min(1.0, numbers / count / (width - 1)) * (1.0 if plain == len(found) else 0.9)
    share = max(share, 0.95 * plain / len(found))
    return count / len(rows) * share * (0.8 if delimiter in ", " else 1.0)


def _first_sample(top: list[Row]) -> int | None:
    """The first row of numbers; or an earlier one that has gaps or categories in their place."""
    rows = [cells for _, cells in top]
    first = next((n for n, cells in enumerate(rows) if _is_data(cells, top)), None)
    if first is None:
        first = next((n for n in range(len(rows)) if _is_like_later(rows, n)), None)
    while first and (_is_like_later(rows, first - 1) or _is_mostly_gaps(rows, first - 1)):
        first -= 1
    return first


def _is_like_later(rows: list[list[str]], number: int) -> bool:
    """Half of its words come again in their columns, as those of a header or of units do not."""
    own = rows[number]
    later = {cell for cells in rows[number:] if cells != own for cell in enumerate(cells)}
    words = [(n, cell) for n, cell in enumerate(own) if not (is_number(cell) or is_gap(cell))]
    return len(own) > 1 and 2 * sum(word in later for word in words) >= len(words) > 0


def _is_mostly_gaps(rows: list[list[str]], number: int) -> bool:
    own, width = rows[number], max(map(len, rows[number:]))
    is_under_a_header = any(len(cells) >= width for cells in rows[:number])
    return (
        is_under_a_header
        and any(map(is_number, own))
        and all(is_number(x) or is_gap(x) for x in own)
    )


def _is_data(cells: list[str], numbered: list[Row]) -> bool:
    typical = numbered[(len(numbered) * 3) // 4][1]
    numbers, usual = (sum(map(is_number, row)) for row in (cells, typical))
    return numbers > 0 and 2 * numbers >= usual and 2 * len(cells) > len(typical)


def _header(numbered: list[Row], first: int) -> list[str] | None:
    """The first full-width row above the data: titles are narrower, and units come after it."""
    width = len(numbered[first][1])
    return next((cells for _, cells in numbered[:first] if len(cells) >= width), None)


def _counts_columns(cells: list[str]) -> bool:
    """pandas numbers the columns of an array, and writes that as the header."""
    numbers = [cell for cell in cells if is_number(cell)]
    first = 1 if len(numbers) >= _LONG_COUNT and numbers[0] == "1" else 0
    return len(numbers) >= 3 and numbers == [str(first + index) for index in range(len(numbers))]


def _could_be_data(header: list[str], rows: list[Row]) -> bool:
    """pandas writes 1.0 in a column of floats, so 0,1,2 is a sample only among whole numbers."""
    columns = zip_longest(*(cells for _, cells in rows if cells != header), fillvalue="")
    is_short_count = len(header) < _LONG_COUNT and all(map(str.isdecimal, header))
    return is_short_count and all(any(map(str.isdecimal, column)) for column in columns)


def _titles_the_label(rows: list[Row]) -> bool:
    """A header may be all numbers, such as wavelengths, but for the label's title."""
    titles = {cell for cell in rows[0][1] if cell.casefold() in LABEL_TITLES}
    return bool(titles) and len(rows) > 20 and all(titles.isdisjoint(c) for _, c in rows[1:])


def _surveyed(
    text: Text, header: list[str] | None, body: Rows, width: int, delimiter: str
) -> tuple[TextTable, list[int]]:
    """One pass counts the rows, finds the footers and the empty columns, and draws the sample."""
    sampled_cells = max(10**5, text.size // _BYTES_A_SAMPLED_CELL)
    room = min(_MOST_SAMPLED, max(_HEAD_ROWS, sampled_cells // width))
    empty, chance, seen = set(range(width)), random.Random(0), 0
    sample: list[Row] = []
    footers: list[int] = []
    totals = 0
    for seen, (line, cells) in enumerate(body(), start=1):
        if len(cells) > width:
            raise InputError(
                f"{text.name}, row {line}, column {width + 1}: the row has {len(cells)} cells, "
                f"where {width} are expected.",
                "Give every row the same columns, and quote cells that hold the delimiter.",
            )
        is_total = cells[0].casefold().rstrip(":") in _TOTALS
        totals += is_total  # if there are several, it is a category
        if (len(cells) == 1 < width and not is_number(cells[0])) or (is_total and totals == 1):
            footers.append(line)
            continue
        footers.clear()
        if empty:
            empty = {place for place in empty if place >= len(cells) or not cells[place]}
        if len(sample) < room:
            sample.append((line, cells))
        elif (drawn := int(chance.random() * seen)) < room:
            sample[drawn] = (line, cells)
    if not sample:
        raise InputError(f"{text.name} has a header but no samples.", "Give one sample a row.")
    places, count = sorted(set(range(width)) - empty), seen - len(footers)

    def in_places(cells: list[str]) -> list[str]:
        cells += [""] * (width - len(cells))
        return [cells[place] for place in places] if empty else cells

    def rows() -> Iterator[Row]:
        return ((line, in_places(cells)) for line, cells in islice(body(), count))

    titles = header and [header[place] for place in places]
    sampled = [in_places(cells) for _, cells in sorted(sample)]
    return TextTable(text.name, titles, sampled, rows, count, places, delimiter), footers


def is_number(cell: str) -> bool:
    return any(pattern.fullmatch(cell) for pattern in _PATTERNS.values())


def is_gap(cell: str) -> bool:
    return cell.lower() in _GAPS


def to_number(cell: str, mark: str) -> float | None:
    if not _PATTERNS[mark].fullmatch(cell):
        return {"true": 1.0, "false": 0.0}.get(cell.lower())
    plain = cell.translate(_GROUPING)
    thousands = "," if mark == "." else "."
    return float(plain.replace(thousands, "").replace(",", "."))


def as_whole(cell: str) -> str:
    """'3.0', '3,0' and '3e0' as '3'; anything else as it is."""
    value = to_number(cell.replace(",", "."), ".") if is_number(cell) else None
    return str(int(value)) if value is not None and value.is_integer() else cell


def clearest_mark(cells: Iterable[str]) -> str | None:
    """The decimal mark of those cells that can be read in only one way."""
    votes: Counter[str] = Counter()
    for cell in set(cells):
        marks = [mark for mark in _PATTERNS if mark in cell]
        readings = [mark for mark in _PATTERNS if marks and _PATTERNS[mark].fullmatch(cell)]
        if len(readings) == 1 or (readings and _LEADING_ZERO.match(cell)):
            votes[readings[0] if len(readings) == 1 else marks[0]] += 1
    return max(_PATTERNS, key=votes.__getitem__) if votes else None
