"""Tables: one sample a row, or one step of a sample a row, with the label in any column."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cqp_deploy.data.cells import to_number
from cqp_deploy.data.contents import Contents, Hints, Samples
from cqp_deploy.data.table_columns import Columns, choose_columns
from cqp_deploy.data.table_text import Text, TextTable, read_table
from cqp_deploy.data.table_values import TableValues
from cqp_deploy.ir.history import SPLITS
from cqp_deploy.support.errors import InputError
from cqp_deploy.support.limits import MAX_DATA_ELEMENTS, check_shape
from cqp_deploy.support.notes import Note

Numbers = NDArray[np.int64]


def read_tables(texts: Mapping[str, Text], hints: Hints) -> Contents:
    """`texts` has one table for each split."""
    notes: list[Note] = []
    doubts: list[Note] = []
    splits = {}
    for split in filter(texts.__contains__, SPLITS):
        table = read_table(texts[split], notes)
        columns = choose_columns(table, hints, notes)
        doubts = doubts or list(columns.doubts)
        if guess := texts[split].guessed_encoding:
            # Western text is told by its few accents. Other code pages are easily mistaken for each other.
            (notes if guess == "cp1252" else doubts).append(_encoding_note(table, guess))
        splits[split] = _samples(table, columns, hints, notes)
        hints = replace(hints, input_names=hints.input_names or columns.titles)
    timed = all(samples.inputs.ndim == 3 for samples in splits.values())
    splits = _equally_long(splits) if timed else splits
    return Contents(splits, timed=timed, notes=notes, doubts=doubts, input_names=hints.input_names)


def _encoding_note(table: TextTable, encoding: str) -> Note:
    rows = (table.header or [], *table.sample)
    examples = (Note("example", text=c[:40]) for row in rows for c in row if not c.isascii())
    return Note("guessed_encoding", file=table.file, encoding=encoding, example=next(examples, ""))


def _samples(table: TextTable, columns: Columns, hints: Hints, notes: list[Note]) -> Samples:
    values = TableValues(table, columns, hints)
    if series := _as_series(table, columns, values, notes):
        return series
    if not (lacking := values.lacks_label).any():
        return Samples(values.inputs, None if columns.label is None else values.labels)
    notes.append(Note("rows_without_label", file=table.file, count=int(lacking.sum())))
    return Samples(values.inputs[~lacking], values.labels[~lacking])


def _equally_long(splits: dict[str, Samples]) -> dict[str, Samples]:
    longest = max(samples.inputs.shape[1] for samples in splits.values())

    def padded(samples: Samples) -> Samples:
        missing = ((0, 0), (0, longest - samples.inputs.shape[1]), (0, 0))
        each_step = samples.labels is not None and samples.labels.ndim == 3
        labels = np.pad(np.asarray(samples.labels), missing) if each_step else samples.labels
        return replace(samples, inputs=np.pad(samples.inputs, missing), labels=labels)

    return {s: x if x.inputs.shape[1] == longest else padded(x) for s, x in splits.items()}


def _as_series(
    table: TextTable, columns: Columns, values: TableValues, notes: list[Note]
) -> Samples | None:
    """A table in long form, with a row for each step of each trial, as samples × steps × inputs.

    None if the rows are samples of their own after all.
    """
    ids = [column for column in columns.ids if 2 * len(set(values.texts[column])) <= table.count]
    if not ids:
        return None
    keys: list[Any] = [values.texts[column] for column in ids]
    times = np.arange(table.count) if columns.time is None else _times(values.texts[columns.time])
    has_classes = columns.label is not None and values.labels.dtype == object
    trial = _numbered(keys)
    if has_classes and _repeats(trial, times):  # each class may number its trials anew
        trial = _numbered([*keys, values.labels])
    lengths, firsts = np.bincount(trial), np.unique(trial, return_index=True)[1]
    named = " and ".join(map(table.column_name, ids))
    mixed = np.unique(trial[values.labels != values.labels[firsts][trial]])
    if has_classes and 0 < 2 * len(mixed) < len(lengths):
        which = " ".join(key[firsts[mixed[0]]] for key in keys)
        raise InputError(
            f"In {table.name}, the series '{which}' has more than one label, unlike most.",
            "Give all its rows one label. --encoding direct reads each row as a sample.",
        )
    if lengths.mean() < 2 or (has_classes and len(mixed)):
        notes.append(Note("no_series", file=table.file, ids=named))
        return None
    if _repeats(trial, times):
        raise InputError(
            f"In {table.name}, a time comes twice for one value of {named}.",
            "Give one row for each step, and one column for each input. --encoding direct reads each "
            "row as a sample.",
        )
    if values.lacks_label.any():
        raise InputError(
            f"In {table.name}, some series have no label.", "Fill in or remove their rows."
        )
    count, shortest, longest = len(lengths), int(lengths.min()), int(lengths.max())
    check_shape((count, longest, values.inputs.shape[1]), table.name, MAX_DATA_ELEMENTS)
    step, starts = np.empty_like(trial), lengths.cumsum() - lengths
    step[np.lexsort((times, trial))] = np.arange(len(trial)) - np.repeat(starts, lengths)

    def by_step(rows: NDArray[Any]) -> NDArray[np.float32]:
        arranged = np.zeros((count, longest, rows.shape[1]), np.float32)
        arranged[trial, step] = rows
        return arranged

    file, steps, even = table.file, (shortest, longest), shortest == longest
    notes.append(
        Note("series" if even else "padded_series", file=file, count=count, steps=steps, ids=named)
    )
    labels = by_step(values.labels[:, None]) if len(mixed) else values.labels[firsts]
    names = tuple(" ".join(key[row] for key in keys) for row in firsts)
    return Samples(by_step(values.inputs), None if columns.label is None else labels, names)


def _numbered(keys: Sequence[Any]) -> Numbers:
    """In the order in which they first come."""
    seen: dict[tuple[Any, ...], int] = {}
    return np.fromiter((seen.setdefault(k, len(seen)) for k in zip(*keys, strict=True)), np.int64)


def _times(cells: list[str]) -> NDArray[Any]:
    """Numbers, or ISO dates. With anything else, the file's order stands."""
    numbers = (to_number(cell.replace(",", "."), ".") for cell in cells)
    times = np.fromiter((np.nan if number is None else number for number in numbers), float)
    if not np.isnan(times).any():
        return times
    with suppress(ValueError):
        return np.array([cell.removesuffix("Z") for cell in cells], "datetime64[ns]").view(np.int64)
    return np.arange(len(cells))


def _repeats(trial: Numbers, times: NDArray[Any]) -> bool:
    order = np.lexsort((times, trial))
    return bool(((np.diff(trial[order]) == 0) & (np.diff(times[order]) == 0)).any())
