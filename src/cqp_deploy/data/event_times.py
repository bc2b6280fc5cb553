"""One event recording, and what its times mean: their unit, and where their counter wrapped around."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cqp_deploy.data.findings import Findings
from cqp_deploy.support.errors import InputError
from cqp_deploy.support.ledger import Ledger
from cqp_deploy.support.notes import Note

UNITS = {"seconds": 1e6, "milliseconds": 1e3, "microseconds": 1.0, "nanoseconds": 1e-3}
"""Each in microseconds."""
_LONGEST_IN_SECONDS, _LONGEST_IN_MILLISECONDS = 30, 10_000
_SHORT_COUNTER = 16


@dataclass(frozen=True, eq=False)
class Events:
    """`places` has each event's row and column, or its place in a sensor of one row.

    `unit`, `size` (as `places`) and `polarities` are set where the source states them.
    `clock_bits` is set for a stream, whose times rise until a counter of that width wraps around.
    `parts` accounts for all that the source has for this recording.
    """

    name: str
    label: Any
    times: NDArray[Any]
    places: tuple[NDArray[Any], ...]
    polarity: NDArray[Any] | None = None
    unit: str | None = None
    size: tuple[int, ...] | None = None
    polarities: int | None = None
    clock_bits: int | None = None
    parts: Ledger = field(default_factory=Ledger)


def checked(events: Events, findings: Findings) -> Events:
    """With whole numbers for places, and times that do not wrap around."""
    given = (*events.places, *(() if events.polarity is None else (events.polarity,)))
    for values in (events.times, *given):
        if values.dtype.kind not in "biuf" or values.ndim != 1 or len(values) != len(events.times):
            raise InputError(
                f"The fields of {events.name} do not each have one number for each event.",
                "Give t, x, y and p as numbers, all of one length.",
            )
    if not np.isfinite(events.times).all():
        raise InputError(f"{events.name} has events with no time.", "Remove those events.")
    is_whole = all(
        x.dtype.kind != "f" or (np.isfinite(x) & (x == np.floor(x))).all() for x in given
    )
    if not is_whole or any(max(-int(x.min()), int(x.max())) >= 2**31 for x in given if len(x)):
        raise InputError(
            f"{events.name} has events whose place or polarity is no whole number, or far too large.",
            "Count pixels from 0. If these are measurements and no events, give them as a table.",
        )
    places = tuple(axis.astype(np.int32) for axis in events.places)
    polarity = None if events.polarity is None else events.polarity.astype(np.int32)
    return replace(events, places=places, polarity=polarity, times=_unwrapped(events, findings))


def _unwrapped(events: Events, findings: Findings) -> NDArray[Any]:
    if events.times.dtype.kind == "f" or len(events.times) < 2:
        return events.times
    bits, times = events.clock_bits or 8 * events.times.itemsize, events.times.astype(np.int64)
    if (times[1:] >= times[:-1]).all():
        return times
    if bits < 63 and (wraps := np.diff(times, prepend=times[0]) < -(2 ** (bits - 1))).any():
        unwrapped = times + (np.cumsum(wraps) << bits)
        # An array may be in any order. Only one that then rises throughout has wrapped around.
        if np.diff(unwrapped).min() > -(2**bits) / 1000:
            findings.add(
                events.name, Note("times_wrapped", bits=bits), is_doubt=bits <= _SHORT_COUNTER
            )
            times = unwrapped
    if events.clock_bits and (back := -int(np.diff(times).min())) > np.ptp(times) / 10:
        findings.add(events.name, Note("times_jump_back", back=back))
    return times


def guessed_unit(spans: Sequence[float], has_fractions: bool) -> str:
    """Whole numbers are microseconds, as in tonic. With fractions, the recordings' length decides."""
    span = float(np.median(spans)) if spans else 0
    if not has_fractions or span >= _LONGEST_IN_MILLISECONDS:
        return "microseconds"
    return "seconds" if span < _LONGEST_IN_SECONDS else "milliseconds"


def in_microseconds(times: NDArray[Any], unit: str) -> NDArray[Any]:
    if unit == "microseconds":
        return times.astype(np.float64 if times.dtype.kind == "f" else np.int64)
    if unit == "nanoseconds" and times.dtype.kind != "f":
        return times.astype(np.int64) // 1000
    return np.asarray(np.rint(UNITS[unit] * times.astype(np.float64)))
