"""What a reader returns, and how that becomes a checked data set with its three splits."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cqp_deploy.data.dataset import Dataset, Split
from cqp_deploy.data.labels import checked_labels, read_labels
from cqp_deploy.data.splitting import complete
from cqp_deploy.ir.history import Binning
from cqp_deploy.ir.input_coding import Encoding
from cqp_deploy.support.errors import InputError


@dataclass(frozen=True, eq=False)
class Samples:
    inputs: NDArray[Any]
    labels: NDArray[Any] | None = None


@dataclass(frozen=True, eq=False)
class Contents:
    """All that a source holds. `timed` is None where the format does not say what axis 1 is."""

    train: Samples | None
    test: Samples | None = None
    validation: Samples | None = None
    full_scale: float | None = None
    timed: bool | None = None
    notes: tuple[str, ...] = ()
    input_names: tuple[str, ...] = ()
    binning: Binning | None = None


@dataclass(frozen=True)
class Hints:
    """What the model and the flags say about the data."""

    features: int | None = None
    encoding: Encoding | None = None
    steps: int | None = None
    label_column: str | None = None
    input_names: tuple[str, ...] = ()
    binning: Binning | None = None
    time_last: bool = False


def assemble(contents: Contents, source: str | None, hints: Hints) -> Dataset:
    name = source or "The data"
    notes = list(contents.notes)
    parts = {
        part: _checked(_samples_first(samples, hints, notes), f"{name} ({part} samples)")
        for part in ("train", "validation", "test")
        if (samples := getattr(contents, part)) is not None
    }
    shapes = {samples.inputs.shape[1:] for samples in parts.values()}
    if len(shapes) != 1:
        raise InputError(
            f"{name} holds samples of different shapes: {sorted(shapes)}.",
            "Give every sample the same shape.",
        )
    first = next(iter(parts.values())).inputs
    time_last = contents.timed is None and _has_time_last(first, hints)
    if time_last:
        notes.append(f"Samples of shape {first.shape[1:]} were read with their steps last.")
    timed = contents.timed
    timed = time_last or (_has_time_axis(first, hints, notes) if timed is None else timed)
    sample_shape = first.shape[1:-1] if time_last else first.shape[1 + timed :]
    labels, class_names = read_labels(
        {part: samples.labels for part, samples in parts.items() if samples.labels is not None},
        name,
    )
    splits = {}
    for part, samples in parts.items():
        inputs = np.moveaxis(samples.inputs, -1, 1) if time_last else samples.inputs
        splits[part] = Split(inputs.reshape(*inputs.shape[: 1 + timed], -1), labels.get(part))
    train, validation, test = complete(splits, notes)
    full_scale = contents.full_scale or (255.0 if not timed and _are_pixels(first) else None)
    return Dataset(
        source,
        train,
        validation,
        test,
        sample_shape,
        class_names,
        full_scale,
        notes=tuple(dict.fromkeys(notes)),
        input_names=contents.input_names,
        binning=contents.binning,
        time_last=time_last,
    )


def _are_pixels(inputs: NDArray[Any]) -> bool:
    """Bytes; or, as in a table of images, many whole numbers that span a byte."""
    if inputs.dtype == np.uint8:
        return bool(inputs.max() > 127)
    spans_a_byte = inputs[0].size >= 64 and inputs.min() == 0 and 250 <= inputs.max() <= 255
    return bool(spans_a_byte and not (inputs[:1000] % 1).any())


def _checked(samples: Samples, name: str) -> Samples:
    inputs = samples.inputs
    if inputs.dtype.kind not in "biuf":
        raise InputError(f"{name} holds {inputs.dtype} values.", "Inputs must be real numbers.")
    if inputs.ndim < 2 or inputs.size == 0:
        raise InputError(
            f"{name} has shape {inputs.shape}.",
            "Give samples × inputs, or samples × steps × inputs.",
        )
    if inputs.dtype.kind == "f":
        with np.errstate(over="ignore"):
            inputs = inputs.astype(np.float32, copy=False)
        if not np.isfinite(inputs).all():
            sample, *position = np.argwhere(~np.isfinite(inputs))[0].tolist()
            raise InputError(
                f"{name} has NaN or infinity in sample {sample}, at {position}.",
                "Fill in or remove such samples.",
            )
    inputs = inputs.view(np.uint8) if inputs.dtype == bool else inputs
    labels = None if samples.labels is None else checked_labels(samples.labels, len(inputs), name)
    return Samples(inputs, labels)


def _samples_first(samples: Samples, hints: Hints, notes: list[str]) -> Samples:
    """Many frameworks put the steps first. The labels' number shows it, or else the model's steps."""
    inputs, labels = samples.inputs, samples.labels
    if inputs.ndim < 3 or inputs.shape[0] == inputs.shape[1]:
        return samples
    if labels is not None and labels.shape[:1] == inputs.shape[1:2]:
        turned = Samples(inputs.swapaxes(0, 1), labels)
    elif labels is None or (labels.ndim > 1 and labels.shape[:2] == inputs.shape[:2]):
        if hints.steps != len(inputs) or hints.features != math.prod(inputs.shape[2:]):
            return samples
        turned = Samples(inputs.swapaxes(0, 1), None if labels is None else labels.swapaxes(0, 1))
    else:
        return samples
    notes.append(f"The array of shape {inputs.shape} was read as steps × samples × inputs.")
    return turned


def _has_time_last(inputs: NDArray[Any], hints: Hints) -> bool:
    if inputs.ndim < 3 or hints.features != math.prod(inputs.shape[1:-1]):
        return False
    others = (math.prod(inputs.shape[1:]), math.prod(inputs.shape[2:]))
    return hints.time_last or hints.features not in others


def _has_time_axis(inputs: NDArray[Any], hints: Hints, notes: list[str]) -> bool:
    if inputs.ndim == 2:
        return False
    if hints.features in (math.prod(inputs.shape[1:]), math.prod(inputs.shape[2:])):
        return hints.features != math.prod(inputs.shape[1:]) or (
            inputs.shape[1] == 1 and hints.encoding == "spikes"
        )
    if hints.encoding is not None:
        return hints.encoding == "spikes"
    binary = bool(np.isin(inputs[:100], (0, 1)).all())
    timed = binary or inputs.ndim > 4 or (inputs.ndim == 3 and inputs.shape[1] != inputs.shape[2])
    reading, other = ("steps × inputs", "direct") if timed else ("static images", "spikes")
    notes.append(
        f"Samples of shape {inputs.shape[1:]} were read as {reading}. "
        f"--encoding {other} reads them the other way."
    )
    return timed
