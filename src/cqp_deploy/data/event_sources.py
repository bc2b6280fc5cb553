"""Events in arrays: named fields, HDF5 in SHD's layout, and tonic's data sets."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from cqp_deploy.data.batches import item_of
from cqp_deploy.data.contents import Contents, Hints
from cqp_deploy.data.event_frames import Recordings, binned
from cqp_deploy.data.event_times import Events
from cqp_deploy.support.errors import InputError
from cqp_deploy.support.hdf5 import Tree
from cqp_deploy.support.ledger import Ledger

_FIELDS = {
    "t": r"(t|ts|times?|time_?stamps?)(_(?P<unit>[mun]?s))?",
    "x": r"xs?|units?|channel|neuron|addr(ess)?",
    "y": r"ys?",
    "p": r"ps?|pol|polarity|polarities|on",
}
_UNITS = {"s": "seconds", "ms": "milliseconds", "us": "microseconds", "ns": "nanoseconds"}
_LONGEST_IN_SECONDS = 1000


def _field(names: Iterable[str], role: str) -> re.Match[str] | None:
    """Of two that fit, the one that tonic would take."""
    ordered = sorted(names, key=lambda name: name != role)
    return next(
        filter(None, (re.fullmatch(_FIELDS[role], x, re.IGNORECASE) for x in ordered)), None
    )


def names_events(names: Iterable[str] | None) -> bool:
    names = list(names or ())
    return bool(_field(names, "t") and _field(names, "x"))


def from_fields(fields: Any, name: str, label: Any) -> Events:
    """`fields` is a structured array, or a dict of arrays."""
    is_dict = isinstance(fields, Mapping)
    parts = Ledger(
        {x: np.asarray(v) for x, v in fields.items()}
        if is_dict
        else {x: fields[x] for x in fields.dtype.names or ()}
    )
    time, column, row, polarity = (_field(parts, role) for role in "txyp")
    if not (time and column):
        raise InputError(
            f"{name} has the fields {list(parts)}, and not the t and x of events.",
            "Give each recording the fields t, x, y and p.",
        )
    places = tuple(parts[each.string] for each in (row, column) if each)
    signs = parts[polarity.string] if polarity else None
    unit = _UNITS.get((time["unit"] or "").lower())
    return Events(name, label, parts[time.string], places, signs, unit, parts=parts)


def event_fields(arrays: Mapping[str, Any]) -> dict[str, Any] | None:
    """A file's arrays under the names of fields, if they are the events of one recording."""
    fields = dict(arrays)
    if whole := next((name for name, x in fields.items() if names_events(x.dtype.names)), None):
        events = fields.pop(whole).ravel()
        return fields | {name: events[name] for name in events.dtype.names}
    for group in dict.fromkeys(name.rpartition("/")[0] for name in fields):
        inside = {name.removeprefix(f"{group}/"): values for name, values in fields.items()}
        if names_events(name for name, values in inside.items() if values.ndim == 1):
            return inside
    return None


def read_recording(fields: Mapping[str, Any], name: str, hints: Hints) -> Contents:
    return binned({"train": [partial(from_fields, fields, name, None)]}, hints)


def is_shd(tree: Tree) -> bool:
    return isinstance(spikes := dict.get(tree, "spikes"), Tree) and "times" in spikes


def read_shd(trees: Mapping[str, Tree], hints: Hints) -> Contents:
    """spikes/times in seconds, spikes/units and labels, with a row for each recording."""
    return binned({name: _shd_recordings(tree, name) for name, tree in trees.items()}, hints)


def _shd_recordings(tree: Tree, split: str) -> Recordings:
    spikes = tree.group("spikes")
    parts = Ledger({**tree, "spikes": Ledger(spikes)})
    parts.dismiss("extra")  # the speakers, and the names of the classes
    for name in ("times", "units"):
        parts["spikes"].get(name)
    times, units = spikes.group("times"), spikes.group("units")
    lengths, labels = times["lengths"], parts.get("labels")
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
        name, places = f"recording {index}", (units["values"][part],)
        return Events(name, label, times["values"][part], places, unit="seconds", parts=parts)

    return [partial(read, index) for index in range(len(lengths))]


def _are_events(item: Any) -> bool:
    if isinstance(item, Mapping):  # as SpikingJelly gives them
        return {"t", "x", "p"} <= set(item)
    return isinstance(item, np.ndarray) and names_events(item.dtype.names)


def _as_items(data: Any) -> Any:
    """One recording becomes a list, and a pair of recordings and their labels a list of pairs."""
    if isinstance(data, np.ndarray) and _are_events(data):
        return list(data) if data.ndim > 1 else [data]
    is_pair = isinstance(data, tuple | list) and len(data) == 2 and isinstance(data[0], list)
    if not (is_pair and data[0] and all(map(_are_events, data[0]))):
        return data
    if data[1] is not None and len(data[1]) != len(data[0]):
        raise InputError(
            f"The data has {len(data[0])} recordings, but {len(data[1])} labels.",
            "Give one label for each.",
        )
    return data[0] if data[1] is None else list(zip(*data, strict=True))


def _entries(item: Any) -> tuple[Any, ...]:
    """The events, the label, and whatever else an item has."""
    entries = tuple(item) if isinstance(item, tuple | list) else (item,)
    return (*entries, None, None)[: max(2, len(entries))]


def holds_events(data: Any) -> bool:
    """Whether its items are tonic's: an array with the fields t and x, and a label."""
    if isinstance(data, str | Mapping) or not hasattr(data, "__getitem__"):
        return False
    items = _as_items(data)
    try:
        item = items[0] if len(items) else None
    except (
        Exception
    ):  # it can only be iterated over; or the reader of other objects reports its fault
        return False
    return _are_events(_entries(item)[0])


def read_tonic(datasets: Mapping[Any, Any], hints: Hints) -> Contents:
    if not all(map(holds_events, datasets.values())):
        raise InputError("Only some of the splits hold events.", "Give all the same transform.")
    inner = next(iter(datasets.values()))
    while not _has_transform(inner) and hasattr(inner, "dataset"):
        inner = inner.dataset  # behind a Subset or a cache
    given = getattr(inner, "sensor_size", None)
    width, height, polarities = (*(() if given is None else given), None, None, None)[:3]
    # A transform may crop or shrink the sensor.
    is_stated = width is not None and not _has_transform(inner)

    def read(dataset: Any, index: int) -> Events:
        fields, label, *others = _entries(item_of(dataset, index))
        if not _are_events(fields):
            raise InputError(f"Item {index} of the data has no events.", "Give all items one form.")
        events = from_fields(fields, f"recording {index}", label)
        events.parts.update({f"entry {n} of an item": x for n, x in enumerate(others, 2)})
        if not is_stated:
            return events
        size = (int(height or 1), int(width or 1))[-len(events.places) :]
        return replace(events, size=size, polarities=polarities and int(polarities))

    items = {name: _as_items(dataset) for name, dataset in datasets.items()}
    splits = {name: [partial(read, x, n) for n in range(len(x))] for name, x in items.items()}
    return binned(splits, hints)


def _has_transform(dataset: Any) -> bool:
    return bool(getattr(dataset, "transform", None) or getattr(dataset, "transforms", None))
