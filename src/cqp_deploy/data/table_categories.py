"""A table's columns of text. Categories become an input for each value; remarks are left out."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from cqp_deploy.data.arrays import split_named, words_of
from cqp_deploy.data.table_text import Row, TextTable, as_whole, is_gap, to_number
from cqp_deploy.ir.history import Category
from cqp_deploy.support.notes import Note

MISSING = "(missing)"
_MOST_VALUES, _MOST_MIXED, _MOST_WORDS = 100, 12, 4
_REMARK_WORDS = {"note", "notes", "comment", "comments", "remark", "remarks", "description", "memo"}
_DATE = re.compile(r"\d{1,4}([-/.])\d{1,2}\1\d{1,4}\b.*|\d{1,2}:\d\d.*")
_WITH_UNIT = re.compile(r"[$€£¥] ?[\d.,]+|[-+]?[\d.,]+ ?[^\d\s.,]{1,4}")


def _is_value(cell: str) -> bool:
    return to_number(cell, ".") is not None or to_number(cell, ",") is not None


def _filled(table: TextTable, column: int) -> list[str]:
    """A column that is nearly all gaps may have no value in the sample."""
    sampled = [cell for cell in table.sampled(column) if cell]
    return sampled or [row[column] for _, row in table.rows() if row[column]]


def is_text(table: TextTable, column: int) -> bool:
    """Also with numbers among the text, as in '2', '3' and '5more'. A stray word is a mistake."""
    counts = Counter(_filled(table, column))
    numbers = {cell: count for cell, count in counts.items() if _is_value(cell)}
    if not numbers:
        return True
    words = sum(count for cell, count in counts.items() if cell not in numbers and not is_gap(cell))
    if words > 4 * sum(numbers.values()):
        return True
    are_codes = len(counts) <= _MOST_MIXED and all(as_whole(x).isdecimal() for x in numbers)
    return are_codes and words >= max(3, len(table.sample) / 20)


def _spelt(cell: str) -> str:
    return MISSING if is_gap(cell) and cell.casefold() not in ("none", "-") else as_whole(cell)


def _is_remark(table: TextTable, column: int, cells: list[str]) -> bool:
    is_wordy = sum(len(cell.split()) for cell in cells) > _MOST_WORDS * len(cells)
    is_called_so = not _REMARK_WORDS.isdisjoint(words_of(table.title(column)))
    return is_wordy or is_called_so or all(map(_DATE.fullmatch, cells))


def category_values(table: TextTable, column: int) -> tuple[str, ...]:
    """In sorted order. None are found in a column of remarks, of names, or of splits."""
    cells = _filled(table, column)
    distinct = set(cells)
    if 2 * len(distinct) > len(cells) or len(distinct) > _MOST_VALUES:
        return ()
    if _is_remark(table, column, cells) or _names_splits(distinct):
        return ()
    rows = table.sample if len(table.sample) == table.count else (row for _, row in table.rows())
    values = sorted(set(map(_spelt, {row[column] for row in rows})))
    return tuple(values) if 2 <= len(values) <= 2 * _MOST_VALUES else ()


def spelt_alike(values: Sequence[str]) -> list[str]:
    """Such as 'North' and 'north.'. Short codes, such as 'Aa' and 'aa', may really differ."""
    plain = [
        unicodedata.normalize("NFKC", value).casefold().rstrip(".").split() for value in values
    ]
    return [x for x, own in zip(values, plain, strict=True) if len(x) > 2 and plain.count(own) > 1]


def _names_splits(values: set[str]) -> bool:
    return len(values) > 1 and all(map(split_named, values))


def doubt_about_text(table: TextTable, column: int) -> Iterator[Note]:
    """For a column that is left out, if it may be more than a remark."""
    cells, name = _filled(table, column), table.column_name(column)
    if _is_remark(table, column, cells):
        return
    if _names_splits(distinct := set(cells)):
        yield Note("split_column", file=table.file, column=name)
    elif len(distinct) > 1 and 2 * sum(bool(_WITH_UNIT.fullmatch(x)) for x in cells) > len(cells):
        yield Note("column_with_units", example=cells[0], file=table.file, column=name)
    elif _MOST_VALUES < len(distinct) <= len(cells) / 2:
        yield Note("many_categories", most=_MOST_VALUES, file=table.file, column=name)


def tells_the_label(table: TextTable, column: int, label: int) -> bool:
    own, labels = table.sampled(column), table.sampled(label)
    pairs = set(zip(own, labels, strict=True))
    return len(pairs) == len(set(own)) == len(set(labels)) <= len(own) / 5


def input_names(numbers: Sequence[str], categories: Sequence[Category]) -> tuple[str, ...]:
    return *numbers, *(f"{each.title}={value}" for each in categories for value in each.values)


def column_titles(names: Sequence[str], categories: Sequence[Category]) -> tuple[str, ...]:
    """The inverse of `input_names`: those of numbers, then those of categories."""
    count = len(names) - sum(len(each.values) for each in categories)
    return (*names[:count], *(each.title for each in categories)) if names else ()


class OneHot:
    """Reads one column. A value that the category lacks sets no input, and is counted in `unseen`."""

    def __init__(self, column: int, category: Category) -> None:
        self.column, self._values = column, category.values
        self._places = {value: place for place, value in enumerate(category.values)}
        self.unseen: Counter[str] = Counter()

    def read(self, block: list[Row]) -> NDArray[np.bool_]:
        cells = [row[self.column] for _, row in block]
        places = {cell: self._place(_spelt(cell)) for cell in set(cells)}
        self.unseen.update(_spelt(cell) for cell in cells if places[cell] < 0)
        found = np.array([places[cell] for cell in cells])
        return np.asarray(found[:, None] == np.arange(len(self._values)))

    def _place(self, value: str) -> int:
        if value in self._places:
            return self._places[value]
        alike = [
            n for own, n in self._places.items() if own.lower().split() == value.lower().split()
        ]
        return alike[0] if len(alike) == 1 else -1
