"""Event recordings, binned into steps as tonic bins them.

They come from N-MNIST's files, from HDF5 in SHD's layout, or from tonic's data sets.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cqp_deploy.data.dataset import Contents, Hints, Samples
from cqp_deploy.data.folders import Listing
from cqp_deploy.ir.binning import Binning
from cqp_deploy.support import limits
from cqp_deploy.support.errors import InputError
from cqp_deploy.support.hdf5 import Tree
from cqp_deploy.support.notes import Note
from cqp_deploy.support.progress import track

_USUAL_STEPS = 10
EVENT_SUFFIXES = (".bin",)
_NMNIST_SENSOR = (2, 34, 34)
_NMNIST_BYTES = 5
_NMNIST_TYPE = np.dtype([("x", int), ("y", int), ("t", int), ("p", int)])
_LONGEST_IN_SECONDS = 1000


@dataclass(frozen=True, eq=False)
class Events:
    """One recording. Each event has a time in microseconds, and a place along each axis of the sensor."""

    times: NDArray[Any]
    places: tuple[NDArray[Any], ...]
    label: Any
    name: str


Recordings = Sequence[Callable[[], Events]]
"""One split. They are read one at a time, since events take far more room than their bins."""


def _binned(splits: Mapping[Any, Recordings], sensor: tuple[int, ...], hints: Hints) -> Contents:
    """Each recording becomes steps × `sensor`."""
    binning = hints.binning or Binning()
    window = max(1, round(1000 * binning.window_ms)) if binning.window_ms else None
    steps = hints.steps or (_steps_of_longest(splits, window) if window else _USUAL_STEPS)
    total = sum(map(len, splits.values()))
    limits.check_shape((total, steps, *sensor), "The binned data", limits.MAX_DATA_ELEMENTS)
    found = {}
    for split, recordings in splits.items():
        inputs, labels, names = np.empty((len(recordings), steps, *sensor), np.uint8), [], []
        for index, read in enumerate(track(recordings, f"Binning the {split} samples")):
            each = read()
            inputs[index] = _frames(each, sensor, steps, window, binning)
            labels.append(each.label)
            names.append(each.name)
        classes = None if labels[0] is None else np.array(labels)
        found[split] = Samples(inputs, classes, tuple(names))
    spans = Note("window", ms=binning.window_ms) if window else Note("equal_spans")
    as_counts = binning.values == "counts"
    note = Note("binned_counts" if as_counts else "binned_spikes", steps=steps, spans=spans)
    return Contents(found, timed=True, notes=[note], binning=binning)


def _frames(
    recording: Events, sensor: tuple[int, ...], steps: int, window: int | None, binning: Binning
) -> NDArray[Any]:
    """From the first event on. In windows, a short recording ends in silence, and a long one is cut."""
    if not len(recording.times):
        return np.zeros((steps, *sensor), np.uint8)
    axes = zip(recording.places, sensor, strict=True)
    is_inside = all(axis.min() >= 0 and axis.max() < size for axis, size in axes)
    if not (is_inside and np.isfinite(recording.times).all()):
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
    spans = (np.ptp(np.nan_to_num(times)) for read in recordings if len(times := read().times))
    steps = int(max(spans, default=0)) // window + 1
    if steps > limits.MAX_STEPS:
        raise InputError(
            f"That --window makes {steps:,} steps, and {limits.MAX_STEPS:,} are the most.",
            "Use a longer one: it is in milliseconds.",
        )
    return steps


def read_nmnist(listing: Listing, hints: Hints) -> Contents:
    from tonic.io import read_mnist_file

    def read(path: Path, label: str | None) -> Events:
        limits.check_file(path, limits.MAX_TEXT_BYTES, "event recording")
        with limits.reading(path):
            if path.stat().st_size % _NMNIST_BYTES:
                raise ValueError(f"its size is not a multiple of {_NMNIST_BYTES} bytes")
            events = read_mnist_file(str(path), dtype=_NMNIST_TYPE)
        name = f"{label}/{path.name}" if label else path.name
        return Events(events["t"], (events["p"], events["y"], events["x"]), label, name)

    splits = {name: [partial(read, *file) for file in files] for name, files in listing.items()}
    return _binned(splits, _NMNIST_SENSOR, hints)


def is_shd(tree: Tree) -> bool:
    return isinstance(tree.get("spikes"), Tree)


def read_shd(trees: Mapping[str, Tree], hints: Hints) -> Contents:
    """spikes/times in seconds, spikes/units and labels, with a row for each recording."""
    splits = {name: _shd_recordings(tree) for name, tree in trees.items()}
    (units,) = _extent(splits)
    # The last few units may be silent in a small file.
    wanted = hints.features or units
    return _binned(splits, (wanted if units < wanted < 2 * units else units,), hints)


def _shd_recordings(tree: Tree) -> Recordings:
    spikes = tree.group("spikes")
    times, units = spikes.group("times"), spikes.group("units")
    lengths, labels = times["lengths"], tree.get("labels")
    if not np.array_equal(lengths, units["lengths"]):
        raise spikes.fault("units", "does not have one entry for each time")
    if labels is not None and np.shape(labels) != lengths.shape:
        raise tree.fault("labels", "does not have one label for each recording")
    if times["values"].max(initial=0) > _LONGEST_IN_SECONDS:
        raise spikes.fault("times", "is not in seconds")
    ends = np.cumsum(lengths)

    def read(index: int) -> Events:
        part = slice(ends[index] - lengths[index], ends[index])
        label = None if labels is None else labels[index]
        microseconds = np.rint(1e6 * times["values"][part].astype(float))
        return Events(microseconds, (units["values"][part],), label, f"recording {index}")

    return [partial(read, index) for index in range(len(lengths))]


def holds_events(data: Any) -> bool:
    """Whether its items are tonic's: an array with the fields t and x, and a label."""
    if isinstance(data, np.ndarray | str | Mapping) or not hasattr(data, "__getitem__"):
        return False
    try:
        item = data[0] if len(data) else None
    except (TypeError, NotImplementedError):  # it can only be iterated over
        return False
    events = item[0] if isinstance(item, tuple) else item
    return isinstance(events, np.ndarray) and {"t", "x"} <= set(events.dtype.names or ())


def read_tonic(datasets: Mapping[Any, Any], hints: Hints) -> Contents:
    if not all(map(holds_events, datasets.values())):
        raise InputError("Only some of the splits hold events.", "Give all the same transform.")

    def read(dataset: Any, index: int) -> Events:
        item = dataset[index]
        events, label = item[:2] if isinstance(item, tuple) else (item, None)
        places = [events["x"]]
        if "y" in events.dtype.names:
            polarity = events["p"] > 0 if "p" in events.dtype.names else 0 * events["x"]
            places = [polarity, events["y"], events["x"]]
        return Events(events["t"], tuple(places), label, f"recording {index}")

    splits = {name: [partial(read, x, n) for n in range(len(x))] for name, x in datasets.items()}
    dataset = next(iter(datasets.values()))
    while not getattr(dataset, "transform", None) and hasattr(dataset, "dataset"):
        dataset = dataset.dataset  # behind a Subset or a cache
    declared = getattr(dataset, "sensor_size", None)
    if not declared or getattr(dataset, "transform", None):  # which may crop or shrink the sensor
        return _binned(splits, _extent(splits), hints)
    axes = len(next(iter(splits.values()))[0]().places)
    return _binned(splits, tuple(declared[:axes][::-1]), hints)


def _extent(splits: Mapping[Any, Recordings]) -> tuple[int, ...]:
    places = (read().places for recordings in splits.values() for read in recordings)
    sizes = [[int(axis.max(initial=0)) + 1 for axis in each] for each in places]
    return tuple(map(max, zip(*sizes, strict=True)))
