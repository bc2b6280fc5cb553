"""N-MNIST event recordings, binned into steps as tonic bins them."""

from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cqp_deploy.data.folders import Listing, stack_samples
from cqp_deploy.data.samples import Contents
from cqp_deploy.ir.history import Binning
from cqp_deploy.support.errors import InputError
from cqp_deploy.support.limits import MAX_STEPS, MAX_TEXT_BYTES, check_file, reading

EVENT_SUFFIXES = (".bin",)
_USUAL_STEPS = 10
_SENSOR = (34, 34, 2)
_EVENT_BYTES = 5
_EVENT_TYPE = np.dtype([("x", int), ("y", int), ("t", int), ("p", int)])


def read_events(listing: Listing, steps: int | None, binning: Binning) -> Contents:
    """Each recording becomes steps × polarity × y × x."""
    window = binning.window_ms and max(1, round(1000 * binning.window_ms))
    if window:
        steps = steps or _steps_of_longest(listing, window)
    count = steps or _USUAL_STEPS

    def frames(path: Path) -> NDArray[np.uint8]:
        events = _events(path)
        with reading(path):
            counts = (
                _in_windows(events, window, count) if window else _in_equal_spans(events, count)
            )
        if binning.values == "counts" and counts.max() > np.iinfo(np.uint8).max:
            raise InputError(
                f"{path} has {counts.max()} events of one pixel in one step, and 255 is the most.",
                "Use more --steps, a shorter --window, or --events spikes.",
            )
        return np.asarray(counts if binning.values == "counts" else counts > 0, dtype=np.uint8)

    splits = stack_samples(listing, frames)
    return Contents(
        splits.get("train"),
        splits.get("test"),
        splits.get("validation"),
        timed=True,
        notes=(_note(binning, count),),
        binning=binning,
    )


def _events(path: Path) -> NDArray[Any]:
    from tonic.io import read_mnist_file

    check_file(path, MAX_TEXT_BYTES, "event recording")
    with reading(path):
        if path.stat().st_size % _EVENT_BYTES:
            raise ValueError(f"its size is not a multiple of {_EVENT_BYTES} bytes")
        events: NDArray[Any] = read_mnist_file(str(path), dtype=_EVENT_TYPE)
        if max(events["x"].max(), events["y"].max()) >= _SENSOR[0]:
            raise ValueError("it has events outside N-MNIST's 34 × 34 sensor")
    return events[np.argsort(events["t"], kind="stable")]


def _in_equal_spans(events: NDArray[Any], steps: int) -> NDArray[Any]:
    from tonic.transforms import ToFrame

    return np.asarray(ToFrame(sensor_size=_SENSOR, n_time_bins=steps)(events))


def _in_windows(events: NDArray[Any], microseconds: int, steps: int) -> NDArray[Any]:
    """From the first event on. A short recording ends in silence, and a long one is cut."""
    counts = np.zeros((steps, *_SENSOR[::-1]), dtype=np.int32)
    step = (events["t"] - events["t"][0]) // microseconds
    kept = events[step < steps]
    np.add.at(counts, (step[step < steps], kept["p"], kept["y"], kept["x"]), 1)
    return counts


def _steps_of_longest(listing: Listing, microseconds: int) -> int:
    """Of the training recordings, where there are any: test data sets nothing."""
    found = listing.get("train") or next(iter(listing.values()))
    steps = max(int(np.ptp(_events(path)["t"])) // microseconds + 1 for path, _ in found)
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
