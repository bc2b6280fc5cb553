"""Where event recordings come from: N-MNIST's files, HDF5 in SHD's layout, and tonic's data sets."""

from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from cqp_deploy.data.contents import Contents, Hints
from cqp_deploy.data.events import Events, Recordings, binned
from cqp_deploy.data.folders import Listing
from cqp_deploy.support.errors import InputError
from cqp_deploy.support.hdf5 import Tree
from cqp_deploy.support.limits import MAX_TEXT_BYTES, check_file, reading

EVENT_SUFFIXES = (".bin",)
_NMNIST_SENSOR = (2, 34, 34)
_NMNIST_BYTES = 5
_NMNIST_TYPE = np.dtype([("x", int), ("y", int), ("t", int), ("p", int)])
_LONGEST_IN_SECONDS = 1000


def read_nmnist(listing: Listing, hints: Hints) -> Contents:
    from tonic.io import read_mnist_file

    def read(files: list[tuple[Path, str | None]], index: int) -> Events:
        path, label = files[index]
        check_file(path, MAX_TEXT_BYTES, "event recording")
        with reading(path):
            if path.stat().st_size % _NMNIST_BYTES:
                raise ValueError(f"its size is not a multiple of {_NMNIST_BYTES} bytes")
            events = read_mnist_file(str(path), dtype=_NMNIST_TYPE)
        name = f"{label}/{path.name}" if label else path.name
        return Events(events["t"], (events["p"], events["y"], events["x"]), label, name)

    splits = {name: Recordings(len(files), partial(read, files)) for name, files in listing.items()}
    return binned(splits, _NMNIST_SENSOR, hints)


def is_shd(tree: Tree) -> bool:
    return isinstance(tree.get("spikes"), Tree)


def read_shd(trees: Mapping[str, Tree], hints: Hints) -> Contents:
    """spikes/times in seconds, spikes/units and labels, with a row for each recording."""
    splits = {name: _shd_recordings(tree) for name, tree in trees.items()}
    (units,) = _extent(splits)
    # The last few units may be silent in a small file.
    wider = hints.features is not None and units < hints.features < 2 * units
    return binned(splits, (hints.features if wider and hints.features else units,), hints)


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

    return Recordings(len(lengths), read)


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
            places = [
                events["p"] > 0 if "p" in events.dtype.names else 0 * places[0],
                events["y"],
                *places,
            ]
        return Events(events["t"], tuple(places), label, f"recording {index}")

    splits = {name: Recordings(len(each), partial(read, each)) for name, each in datasets.items()}
    dataset = next(iter(datasets.values()))
    while not getattr(dataset, "transform", None) and hasattr(dataset, "dataset"):
        dataset = dataset.dataset  # behind a Subset or a cache
    declared = getattr(dataset, "sensor_size", None)
    if not declared or getattr(dataset, "transform", None):  # which may crop or shrink the sensor
        return binned(splits, _extent(splits), hints)
    axes = len(next(iter(splits.values())).read(0).places)
    return binned(splits, tuple(declared[:axes][::-1]), hints)


def _extent(splits: Mapping[Any, Recordings]) -> tuple[int, ...]:
    sizes = [
        [int(axis.max(initial=0)) + 1 for axis in events.places]
        for recordings in splits.values()
        for events in recordings
    ]
    return tuple(map(max, zip(*sizes, strict=True)))
