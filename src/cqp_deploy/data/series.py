"""A table in long form, with a row for each step of each trial, as samples × steps × inputs."""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cqp_deploy.data.cells import to_number
from cqp_deploy.data.contents import Samples
from cqp_deploy.data.table_columns import Columns
from cqp_deploy.data.table_text import Table
from cqp_deploy.data.table_values import TableValues
from cqp_deploy.support.errors import InputError
from cqp_deploy.support.limits import MAX_DATA_ELEMENTS, check_shape

Numbers = NDArray[np.int64]


def as_series(
    table: Table, columns: Columns, values: TableValues, notes: list[str]
) -> Samples | None:
    """None if the rows are samples of their own after all."""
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
    name, named = Path(table.name).name, " and ".join(map(table.column_name, ids))
    mixed = np.unique(trial[values.labels != values.labels[firsts][trial]])
    if has_classes and 0 < 2 * len(mixed) < len(lengths):
        which = " ".join(key[firsts[mixed[0]]] for key in keys)
        raise InputError(
            f"In {table.name}, the series '{which}' has more than one label, unlike most.",
            "Give all its rows one label. --encoding direct reads each row as a sample.",
        )
    if lengths.mean() < 2 or (has_classes and len(mixed)):
        notes.append(
            f"In {name}, {named} does not mark series of one class each, so each row is a sample."
        )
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
    check_shape(
        (len(lengths), lengths.max(), values.inputs.shape[1]), table.name, MAX_DATA_ELEMENTS
    )
    step = np.empty_like(trial)
    step[np.lexsort((times, trial))] = np.arange(len(trial)) - np.repeat(
        lengths.cumsum() - lengths, lengths
    )

    def by_step(rows: NDArray[Any]) -> NDArray[np.float32]:
        arranged = np.zeros((len(lengths), lengths.max(), rows.shape[1]), np.float32)
        arranged[trial, step] = rows
        return arranged

    padded = " The shorter ones end in zeros." if lengths.min() < lengths.max() else ""
    steps = " to ".join(dict.fromkeys(map(str, (lengths.min(), lengths.max()))))
    notes.append(
        f"{name} was read as {len(lengths):,} series of {steps} steps, one for each value of {named}."
        f"{padded} --encoding direct reads each row as a sample."
    )
    labels = by_step(values.labels[:, None]) if len(mixed) else values.labels[firsts]
    names = tuple(" ".join(key[row] for key in keys) for row in firsts)
    return Samples(by_step(values.inputs), None if columns.label is None else labels, names)


def _numbered(keys: Sequence[Any]) -> Numbers:
    """In the order in which they first come."""
    seen: dict[tuple[Any, ...], int] = {}
    return np.fromiter(
        (seen.setdefault(key, len(seen)) for key in zip(*keys, strict=True)), np.int64
    )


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
