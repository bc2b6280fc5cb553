"""CSV and TSV files: one sample a row, with the label in any column."""

from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cqp_deploy.data.arrays import split_named
from cqp_deploy.data.samples import Contents, Hints, Samples
from cqp_deploy.data.table_cells import Table, decimal_mark, is_number, read_table, to_number
from cqp_deploy.support.errors import InputError

TABLE_SUFFIXES = (".csv", ".tsv")
_LABEL_TITLES = ("label", "labels", "class", "target", "category", "species", "digit", "y")
_INDEX_TITLES = ("", "id", "index", "unnamed: 0")
_CHOOSE = "Name the label column with --label-column (a title, a number from 1, or 'none')."


def read_tables(paths: list[Path], hints: Hints) -> Contents:
    """One file, or one for each split."""
    names = [split_named(path.stem) for path in paths] if len(paths) > 1 else ["train"]
    if None in names or len(set(names)) < len(names):
        raise InputError(
            f"{paths[0].parent} holds several tables, and their names do not say which is which.",
            "Pass one file, or name them train.csv and test.csv.",
        )
    notes: list[str] = []
    splits = {}
    for name, path in zip(names, paths, strict=True):
        splits[name], titles = _samples(read_table(path), hints, notes)
        hints = replace(hints, input_names=hints.input_names or titles)
    return Contents(
        splits.get("train"),
        splits.get("test"),
        splits.get("validation"),
        notes=tuple(notes),
        input_names=hints.input_names,
    )


def _samples(table: Table, hints: Hints, notes: list[str]) -> tuple[Samples, tuple[str, ...]]:
    def without(columns: list[int], test: Callable[[Table, int], bool], why: str) -> list[int]:
        gone = [column for column in columns if test(table, column)]
        notes.extend(f"In {table.path.name}, {table.column_name(c)} {why}: left out." for c in gone)
        return [column for column in columns if column not in gone]

    notes.extend(table.notes)
    columns = without(list(range(len(table.places))), _is_index, "numbers the rows")
    label = _label_column(table, columns, hints, notes)
    columns = without([c for c in columns if c != label], _is_remark, "holds only text")
    if not columns:
        raise InputError(f"{table.path} has no input columns.", "Give one sample a row.")
    titles = tuple(table.header[column].casefold() for column in columns) if table.header else ()
    if len(set(titles)) < len(titles):
        titles = ()
    if titles and hints.input_names:
        columns = _by_title(table, dict(zip(titles, columns, strict=True)), hints.input_names)
    labels = None if label is None else _labels(table, label)
    return Samples(_numbers(table, columns), labels), titles


def _by_title(table: Table, columns: dict[str, int], expected: tuple[str, ...]) -> list[int]:
    """The columns in the order that the model, or the first table, has them."""
    if missing := [title for title in expected if title not in columns]:
        raise InputError(
            f"{table.path} lacks the input column '{missing[0]}'.",
            "Give it the training data's column titles, in any order; or no header at all.",
        )
    return [columns[title] for title in expected]


def _is_remark(table: Table, column: int) -> bool:
    cells = (cells[column] for cells in table.rows)
    return not any(is_number(cell) or to_number(cell, ".") is not None for cell in cells)


def _is_index(table: Table, column: int) -> bool:
    if not table.header or table.header[column].casefold() not in _INDEX_TITLES:
        return False
    return len({cells[column] for cells in table.rows}) == len(table.rows)


def _label_column(table: Table, columns: list[int], hints: Hints, notes: list[str]) -> int | None:
    titles = {table.header[column].casefold(): column for column in columns} if table.header else {}
    if hints.label_column is not None:
        return _chosen_column(table, titles, hints.label_column)
    for title in _LABEL_TITLES[:-1]:
        if title in titles:
            return titles[title]
    texts = [column for column in columns if _holds_text(table, column)]
    unexpected = [c for title, c in titles.items() if title not in hints.input_names]
    if hints.input_names and len(unexpected) == 1 and len(columns) > len(hints.input_names):
        return unexpected[0]
    if not texts and len(columns) == hints.features:
        return None
    candidates = texts or [column for column in columns if _holds_classes(table, column)]
    if not texts and titles.get("y") in candidates:
        return titles["y"]
    if len(candidates) > 1 and not texts:
        candidates = [c for c in candidates if c in (columns[0], columns[-1])] or candidates
    if len(candidates) > 1:
        named = " and ".join(table.column_name(column) for column in candidates[:2])
        problem = "hold text, and only the label may" if texts else "could each be the label"
        raise InputError(f"In {table.path}, {named} {problem}.", _CHOOSE)
    found = f"{table.column_name(candidates[0])} was" if candidates else "no column was"
    notes.append(f"In {table.path.name}, {found} taken for the label. --label-column changes that.")
    return candidates[0] if candidates else None


def _chosen_column(table: Table, titles: dict[str, int], choice: str) -> int | None:
    if choice.casefold() in titles:
        return titles[choice.casefold()]
    if choice.isdecimal() and int(choice) - 1 in table.places:
        return table.places.index(int(choice) - 1)
    if choice == "none":
        return None
    raise InputError(f"{table.path} has no column '{choice}'.", _CHOOSE)


def _holds_text(table: Table, column: int) -> bool:
    cells = [cells[column] for cells in table.rows[:1000] if cells[column]]
    return 2 * sum(map(is_number, cells)) < len(cells)


def _holds_classes(table: Table, column: int) -> bool:
    """A short run of whole numbers from 0 or 1, none of which has nearly all the rows."""
    counts = Counter(cells[column] for cells in table.rows if cells[column])
    if not 2 <= len(counts) <= min(1000, len(table.rows) / 2):
        return False
    values = {_whole(cell) for cell in counts}
    runs = [{str(start + step) for step in range(len(values))} for start in (0, 1)]
    return values in (*runs, {"-1", "1"}) and max(counts.values()) < 0.9 * len(table.rows)


def _whole(cell: str) -> str:
    """'3.0', '3,0' and '3e0' as '3'; anything else as it is."""
    value = to_number(cell.replace(",", "."), ".") if is_number(cell) else None
    return str(int(value)) if value is not None and value.is_integer() else cell


def _labels(table: Table, column: int) -> NDArray[Any]:
    """Class names; or targets, if most cells are numbers that are not whole."""
    whole = cache(_whole)
    labels = [whole(cells[column]) for cells in table.rows]
    numeric = not _holds_text(table, column)
    if numeric and 2 * sum(label.removeprefix("-").isdecimal() for label in labels) < len(labels):
        return _numbers(table, [column])
    spellings: dict[str, str] = {}
    for row, label in enumerate(labels):
        if not label:
            raise table.cell_error(row, column, "is an empty label", "Fill in or remove the row.")
        if numeric and not label.removeprefix("-").isdecimal():
            raise table.cell_error(row, column, "is not a class like the others", _CHOOSE)
        if (first := spellings.setdefault(" ".join(label.casefold().split()), label)) != label:
            problem = f"differs from the label '{first}' only in case or spacing"
            raise table.cell_error(row, column, problem, "Spell each class in one way.")
    return np.array(labels)


def _numbers(table: Table, columns: list[int]) -> NDArray[np.float32]:
    mark = decimal_mark(table, columns)
    number = cache(lambda cell: to_number(cell, mark))
    inputs = np.empty((len(table.rows), len(columns)), dtype=np.float64)
    for row, cells in enumerate(table.rows):
        values = [number(cells[column]) for column in columns]
        if None in values:
            remedy = (
                f"Give every input a number with '{mark}' as its decimal mark, or remove the row."
            )
            raise table.cell_error(row, columns[values.index(None)], "is not a number", remedy)
        inputs[row] = values
    too_large = np.abs(inputs) > np.finfo(np.float32).max
    if too_large.any():
        row, position = np.argwhere(too_large)[0]
        raise table.cell_error(row, columns[position], "is too large", "Correct or remove the row.")
    return inputs.astype(np.float32)
