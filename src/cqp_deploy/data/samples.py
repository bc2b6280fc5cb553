"""What a reader returns, and how that becomes a checked data set with its three splits."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cqp_deploy.data.dataset import Dataset, Split
from cqp_deploy.ir.history import Binning
from cqp_deploy.ir.input_coding import Encoding
from cqp_deploy.support.errors import InputError

# The splits never follow --seed: a model trained under one seed may be scored under another.
_SPLIT_SEED = 0
_TEST_SHARE = 0.2
_FEWEST_LABELLED = 10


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


def assemble(contents: Contents, source: str | None, hints: Hints) -> Dataset:
    name = source or "The data"
    parts = {
        part: _checked(samples, f"{name} ({part} samples)")
        for part in ("train", "validation", "test")
        if (samples := getattr(contents, part)) is not None
    }
    shapes = {samples.inputs.shape[1:] for samples in parts.values()}
    if len(shapes) != 1:
        raise InputError(
            f"{name} holds samples of different shapes: {sorted(shapes)}.",
            "Give every sample the same shape.",
        )
    notes = list(contents.notes)
    first = next(iter(parts.values())).inputs
    timed = _has_time_axis(first, hints, notes) if contents.timed is None else contents.timed
    sample_shape = first.shape[1 + timed :]
    class_names = _class_names([part.labels for part in parts.values() if part.labels is not None])
    splits = {
        part: Split(
            samples.inputs.reshape(*samples.inputs.shape[: 1 + timed], -1),
            None if samples.labels is None else _numbered(samples.labels, class_names),
        )
        for part, samples in parts.items()
    }
    train, validation, test = _complete(splits, notes)
    full_scale = contents.full_scale or (255.0 if not timed and _are_pixels(first) else None)
    return Dataset(
        source,
        train,
        validation,
        test,
        sample_shape,
        class_names,
        full_scale,
        notes=tuple(notes),
        input_names=contents.input_names,
        binning=contents.binning,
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
    labels = None if samples.labels is None else _as_text(samples.labels, len(inputs), name)
    return Samples(inputs, labels)


def _as_text(labels: NDArray[Any], count: int, name: str) -> NDArray[np.str_]:
    if labels.ndim == 2 and labels.shape[1] == 1:
        labels = labels[:, 0]
    elif labels.ndim == 2 and np.isin(labels, (0, 1)).all() and (labels.sum(axis=1) == 1).all():
        labels = labels.argmax(axis=1)
    if labels.shape != (count,):
        raise InputError(
            f"{name} has {count} samples, but labels of shape {labels.shape}.",
            "Give one class label for each sample.",
        )
    if labels.dtype.kind == "f":
        if not (np.isfinite(labels) & (labels == labels.round())).all():
            raise InputError(
                f"{name} has labels that are NaN or not whole numbers.",
                "Give class labels, or leave the labels out: regression targets are not used.",
            )
        labels = labels.astype(np.int64)
    if labels.dtype.kind == "S":
        return np.char.decode(labels, "utf-8", "replace")
    return (labels.astype(np.int64) if labels.dtype == bool else labels).astype(str)


def _class_names(labels: list[NDArray[np.str_]]) -> tuple[str, ...]:
    names = sorted({str(name) for part in labels for name in np.unique(part)})
    numbered = all(name.removeprefix("-").isdecimal() for name in names)
    return tuple(sorted(names, key=int) if numbered else names)


def _numbered(labels: NDArray[np.str_], class_names: tuple[str, ...]) -> NDArray[np.int64]:
    names, positions = np.unique(labels, return_inverse=True)
    numbers = {name: number for number, name in enumerate(class_names)}
    return np.array([numbers[name] for name in names], dtype=np.int64)[positions]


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


def _complete(splits: dict[str, Split], notes: list[str]) -> tuple[Split, Split, Split]:
    """Cut from the training samples whichever splits the source lacks."""
    train = splits.get("train")
    test = splits.get("test")
    if train is None or train.labels is None or len(train) < _FEWEST_LABELLED:
        given = train or next(iter(splits.values()))
        notes.append(
            "The data has no labelled training samples, or too few, so nothing is tuned on it. "
            "Its inputs only set the number ranges."
        )
        inputs_only = Split(given.inputs, None)
        return inputs_only, inputs_only, test or given
    if test is None or test.labels is None:
        train, test = _cut(train, round(_TEST_SHARE * len(train)))
        notes.append(
            f"The data has no labelled test split, so {len(test):,} samples were set aside as one."
        )
    validation = splits.get("validation")
    if validation is None or validation.labels is None:
        count = max(len(train) // 10, min(500, round(0.15 * len(train))))
        train, validation = _cut(train, count)
    return train, validation, test


def _cut(split: Split, count: int) -> tuple[Split, Split]:
    """The rest, and `count` samples with the classes in proportion."""
    assert split.labels is not None
    order = np.random.default_rng(_SPLIT_SEED).permutation(len(split))
    by_class = np.argsort(split.labels[order], kind="stable")
    chosen = np.zeros(len(split), dtype=bool)
    chosen[by_class[((np.arange(count) + 0.5) * len(split) / count).astype(int)]] = True
    return split.select(order[~chosen]), split.select(order[chosen])
