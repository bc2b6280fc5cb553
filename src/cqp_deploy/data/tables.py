"""Tables: one sample a row, or one step of a sample a row, with the label in any column."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

from cqp_deploy.data.contents import Contents, Hints, Samples
from cqp_deploy.data.series import as_series
from cqp_deploy.data.table_columns import Columns, choose_columns
from cqp_deploy.data.table_text import Table, Text, read_table
from cqp_deploy.data.table_values import TableValues
from cqp_deploy.ir.history import SPLITS


def read_tables(texts: Mapping[str, Text], hints: Hints) -> Contents:
    """`texts` has one table for each split."""
    notes: list[str] = []
    doubts: list[str] = []
    splits = {}
    for split in filter(texts.__contains__, SPLITS):
        table = read_table(texts[split])
        columns = choose_columns(table, hints)
        notes += [*table.notes, *columns.notes]
        doubts = doubts or list(columns.doubts)
        if guess := texts[split].guessed_encoding:
            # Western text is told by its few accents. Other code pages are easily mistaken for each other.
            (notes if guess == "cp1252" else doubts).append(_guess_text(table, guess))
        splits[split] = _samples(table, columns, hints, notes)
        hints = replace(hints, input_names=hints.input_names or columns.titles)
    timed = all(samples.inputs.ndim == 3 for samples in splits.values())
    return Contents.of(
        _equally_long(splits) if timed else splits,
        timed=timed,
        notes=tuple(notes),
        input_names=hints.input_names,
        doubts=tuple(doubts),
    )


def _guess_text(table: Table, encoding: str) -> str:
    cells = (
        cell for row in (table.header or [], *table.sample) for cell in row if not cell.isascii()
    )
    example = next((f", as in '{cell[:40]}'" for cell in cells), "")
    return (
        f"{Path(table.name).name} is not Unicode, and its text was guessed to be {encoding}{example}. "
        "If that is garbled, name its --text-encoding, such as cp1251 or gbk."
    )


def _samples(table: Table, columns: Columns, hints: Hints, notes: list[str]) -> Samples:
    values = TableValues(table, columns, hints)
    if series := as_series(table, columns, values, notes):
        return series
    if not (lacking := values.lacks_label).any():
        return Samples(values.inputs, None if columns.label is None else values.labels)
    notes.append(
        f"In {Path(table.name).name}, rows without a label were left out: {lacking.sum():,}."
    )
    return Samples(values.inputs[~lacking], values.labels[~lacking])


def _equally_long(splits: dict[str, Samples]) -> dict[str, Samples]:
    longest = max(samples.inputs.shape[1] for samples in splits.values())

    def padded(samples: Samples) -> Samples:
        missing = ((0, 0), (0, longest - samples.inputs.shape[1]), (0, 0))
        each_step = samples.labels is not None and samples.labels.ndim == 3
        labels = np.pad(np.asarray(samples.labels), missing) if each_step else samples.labels
        return replace(samples, inputs=np.pad(samples.inputs, missing), labels=labels)

    return {s: x if x.inputs.shape[1] == longest else padded(x) for s, x in splits.items()}
