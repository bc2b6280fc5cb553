"""The times of a table in long form, which put each series' rows in order, one row to a step."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cqp_deploy.data.table_text import to_number
from cqp_deploy.support.notes import Note

_GAP = 1.9  # times the usual interval: a row is missing, which jitter would not explain


def read_times(cells: list[str]) -> NDArray[Any] | None:
    """Numbers, or ISO dates. Other dates are left unread, since 01/02 can be either day."""
    numbers = (to_number(cell.replace(",", "."), ".") for cell in cells)
    times = np.fromiter((np.nan if number is None else number for number in numbers), float)
    if not np.isnan(times).any():
        return times
    with suppress(ValueError):
        return np.array([cell.removesuffix("Z") for cell in cells], "datetime64[ns]").view(np.int64)
    return None


def doubts_about_times(
    times: NDArray[Any] | None, series: NDArray[np.int64], cells: list[str], file: str, column: str
) -> Iterator[Note]:
    if times is None:
        yield Note("times_unread", file=file, column=column, example=cells[0][:40])
        return
    order = np.lexsort((times, series))
    within = np.flatnonzero(np.diff(series[order]) == 0)
    intervals = np.diff(times[order])[within]
    if len(gaps := within[intervals > _GAP * np.median(intervals)]):
        before, after = (cells[row] for row in order[gaps[0] : gaps[0] + 2])
        yield Note(
            "times_uneven", file=file, column=column, count=len(gaps), before=before, after=after
        )
