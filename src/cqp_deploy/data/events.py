"""Event recordings, binned into steps as tonic bins them."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cqp_deploy.data.contents import Contents, Hints, Samples
from cqp_deploy.ir.history import Binning
from cqp_deploy.support.errors import InputError
from cqp_deploy.support.limits import MAX_DATA_ELEMENTS, MAX_STEPS, check_shape
from cqp_deploy.support.progress import track

_USUAL_STEPS = 10


@dataclass(frozen=True, eq=False)
class Events:
    """One recording. Each event has a time in microseconds, and a place along each axis of the sensor."""

    times: NDArray[Any]
    places: tuple[NDArray[Any], ...]
    label: Any
    name: str


@dataclass(frozen=True, eq=False)
class Recordings:
    """One split. They are read one at a time, since events take far more room than their bins."""

    count: int
    read: Callable[[int], Events]

    def __iter__(self) -> Iterator[Events]:
        return map(self.read, range(self.count))


def binned(splits: Mapping[Any, Recordings], sensor: tuple[int, ...], hints: Hints) -> Contents:
    """Each recording becomes steps × `sensor`."""
    binning = hints.binning or Binning()
    window = max(1, round(1000 * binning.window_ms)) if binning.window_ms else None
    steps = hints.steps or (_steps_of_longest(splits, window) if window else _USUAL_STEPS)
    total = sum(recordings.count for recordings in splits.values())
    check_shape((total, steps, *sensor), "The binned data", MAX_DATA_ELEMENTS)
    found = {}
    for split, recordings in splits.items():
        inputs, labels, names = np.empty((recordings.count, steps, *sensor), np.uint8), [], []
        for index, each in enumerate(
            track(recordings, f"Binning the {split} samples", len(inputs))
        ):
            inputs[index] = _frames(each, sensor, steps, window, binning)
            labels.append(each.label)
            names.append(each.name)
        found[split] = Samples(
            inputs, None if labels[0] is None else np.array(labels), tuple(names)
        )
    return Contents.of(found, timed=True, notes=(_note(binning, steps),), binning=binning)


def _frames(
    recording: Events, sensor: tuple[int, ...], steps: int, window: int | None, binning: Binning
) -> NDArray[Any]:
    """From the first event on. In windows, a short recording ends in silence, and a long one is cut."""
    if not len(recording.times):
        return np.zeros((steps, *sensor), np.uint8)
    if not np.isfinite(recording.times).all() or any(
        axis.min() < 0 or axis.max() >= size
        for axis, size in zip(recording.places, sensor, strict=True)
    ):
        raise InputError(
            f"{recording.name} has events with no time, or outside a sensor of {sensor}.",
            "Check that it is of this data set, and not damaged.",
        )
    times = recording.times.astype(np.int64) - int(recording.times.min())
    step = times // (window or max(1, times.max() // steps))
    places = (axis[step < steps].astype(np.int64) for axis in (step, *recording.places))
    cells = np.ravel_multi_index(tuple(places), (steps, *sensor))
    counts = np.bincount(cells, minlength=steps * np.prod(sensor)).reshape(steps, *sensor)
    if binning.values == "counts" and counts.max() > np.iinfo(np.uint8).max:
        raise InputError(
            f"{recording.name} has {counts.max()} events of one input in one step, and 255 is the most.",
            "Use more --steps, a shorter --window, or --events spikes.",
        )
    return counts if binning.values == "counts" else counts > 0


def _steps_of_longest(splits: Mapping[Any, Recordings], window: int) -> int:
    """Of the training recordings, where there are any: test data sets nothing."""
    recordings = splits.get("train") or next(iter(splits.values()))
    spans = (np.ptp(np.nan_to_num(each.times)) for each in recordings if len(each.times))
    steps = int(max(spans, default=0)) // window + 1
    if steps > MAX_STEPS:
        raise InputError(
            f"That --window makes {steps:,} steps, and {MAX_STEPS:,} are the most.",
            "Use a longer one: it is in milliseconds.",
        )
    return steps


def _note(binning: Binning, steps: int) -> str:
    spans = f"steps of {binning.window_ms:g} ms" if binning.window_ms else "equal spans"
    values = (
        "as counts of events"
        if binning.values == "counts"
        else "as plain spikes, so counts of events are cut to 0 or 1"
    )
    return (
        f"Each event recording was binned into {steps} {spans}, {values}. "
        "--steps, --window and --events change that."
    )
