"""Excel workbooks and Parquet files, as the text of a table, so that all tables are read alike."""

import csv
import io
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import IO, Any

from cqp_deploy.data.arrays import split_named
from cqp_deploy.data.table_text import Text, is_number
from cqp_deploy.support import limits
from cqp_deploy.support.errors import InputError, SetupError
from cqp_deploy.support.ledger import Ledger
from cqp_deploy.support.notes import Note

_READS_AS_THOUSANDS = re.compile(r"-?\d+\.\d{3}")
_CELLS_AT_ONCE = 2**16


def read_workbook(path: Path) -> dict[str, Text]:
    """By split: the sheets that are named for one, or else the first that holds a table."""
    import openpyxl

    with limits.reading(path), path.open("rb") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles and extensions, which are not read
        limits.check_archive(zipfile.ZipFile(file), path, limits.MAX_TEXT_BYTES)
        with closing(openpyxl.load_workbook(file, read_only=True, data_only=True)) as book:
            sheets = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
            for sheet in sheets:
                sheet.reset_dimensions()  # some writers misstate them
            tables = [sheet for sheet in sheets if _holds_a_table(sheet)] or sheets[:1]
            chosen = {split: sheet for sheet in tables if (split := split_named(sheet.title))}
            texts, ledger = {}, Ledger({sheet.title: sheet for sheet in book.worksheets})
            for split, sheet in (chosen or {"train": tables[0]}).items():
                name = f"{path}, sheet '{sheet.title}'" if len(sheets) > 1 else str(path)
                texts[split] = _as_text(name, ledger[sheet.title].values)
            others = [title for title in ledger.unused() if not _holds_a_table(ledger.peek(title))]
    ledger.dismiss(*others)
    notes = (Note("no_tables", file=path.name, sheets=others),) if others else ()
    remedy = "Put all samples on one sheet, or on sheets that are called train and test."
    doubts = tuple(ledger.warnings(path.name, "sheets", remedy))
    return {split: replace(text, notes=notes, doubts=doubts) for split, text in texts.items()}


def _holds_a_table(sheet: Any) -> bool:
    rows = sheet.iter_rows(max_row=50, values_only=True)
    filled = [[str(cell) for cell in row if cell is not None] for row in rows]
    wide = [cells for cells in filled if len(cells) > 1]
    words = [cell for cells in wide for cell in cells]
    has_categories = 3 * len(set(words)) < len(words)
    return sum(has_categories or any(map(is_number, cells)) for cells in wide) >= 5


def read_parquet(path: Path) -> Text:
    limits.check_file(path, limits.MAX_TEXT_BYTES, "data file")
    try:
        from pyarrow import parquet
    except ImportError as error:
        raise SetupError(
            f"{path} is a Parquet file, and reading one needs PyArrow.",
            "Install it with `pip install pyarrow`, or with cqp-deploy's extra `parquet`.",
        ) from error
    with limits.reading(path), parquet.ParquetFile(path) as file:
        groups = map(file.metadata.row_group, range(file.num_row_groups))
        counts = (g.column(n).num_values for g in groups for n in range(g.num_columns))
        limits.check_shape([sum(counts)], str(path), limits.MAX_DATA_ELEMENTS)
        return replace(_as_text(str(path), _parquet_rows(file)), has_header=True)


def _parquet_rows(file: Any) -> Iterator[list[Any]]:
    """The header first. A column of lists becomes a column for each place in them."""
    names = [name for name in file.schema_arrow.names if not name.startswith("__index_level_")]
    batches = file.iter_batches(_CELLS_AT_ONCE // len(names) + 1, columns=names)
    for number, batch in enumerate(batches):
        rows = [
            [cell if isinstance(cell, list) else [cell] for cell in row]
            for row in zip(*(column.to_pylist() for column in batch.columns), strict=True)
        ]
        if number == 0:
            widths = list(map(len, rows[0]))
            yield [
                f"{name} {place}" if width > 1 else name
                for name, width in zip(names, widths, strict=True)
                for place in range(width)
            ]
        for row in rows:
            if list(map(len, row)) != widths:
                raise InputError(
                    "The Parquet file has lists of different lengths.", "Give all one length."
                )
            yield [value for cell in row for value in cell]


def _as_text(name: str, rows: Iterable[Iterable[Any]]) -> Text:
    with io.TextIOWrapper(buffer := io.BytesIO(), "utf-8", newline="") as file:
        writer = csv.writer(file)
        for row in rows:
            writer.writerow(map(_cell, row))
            if buffer.tell() > limits.MAX_TEXT_BYTES:
                raise InputError(
                    f"As text, {name} is over the limit of {limits.MAX_TEXT_BYTES:,} bytes.",
                    "Save it as .npz, or use fewer rows.",
                )
        file.flush()
        content = buffer.getvalue()

    def opened() -> IO[str]:
        return io.TextIOWrapper(io.BytesIO(content), "utf-8", newline="")

    return Text(name, len(content), opened, delimiter=",")


def _cell(value: Any) -> str:
    text = "" if value is None else " ".join(str(value).splitlines())
    # Beside text cells with decimal commas, 1.234 would be read as 1234.
    return f"{text}0" if isinstance(value, float) and _READS_AS_THOUSANDS.fullmatch(text) else text
