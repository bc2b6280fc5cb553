"""From what a reader returns to a checked data set with its three splits.

Readers give gaps as NaN.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cqp_deploy.data.checks import blurred, missing_classes, other_scales, placeholders
from cqp_deploy.data.contents import Contents, Hints, Samples, one_by_one
from cqp_deploy.data.dataset import Dataset, Split
from cqp_deploy.data.labels import checked_labels, read_labels, withheld
from cqp_deploy.data.matching import in_model_order
from cqp_deploy.data.splitting import divide
from cqp_deploy.data.step_axes import as_series, labelled_axis, lasts_across_samples
from cqp_deploy.data.step_labels import Labelled, with_step_classes
from cqp_deploy.ir.history import SPLITS
from cqp_deploy.support.errors import InputError
from cqp_deploy.support.limits import MAX_DATA_ELEMENTS, check_shape
from cqp_deploy.support.notes import Note


def assemble(contents: Contents, source: str | None, hints: Hints) -> Dataset:
    name, notes = source or "The data", list(contents.notes)
    check_shape([sum(s.inputs.size for s in contents.splits.values())], name, MAX_DATA_ELEMENTS)
    parts, doubts = {}, list(contents.doubts)
    # A stream is scored as it will run. But its own data is cut as it was for training.
    keep_whole = hints.stream and hints.purpose == "scoring" and not hints.own
    keep_whole = keep_whole and len(contents.splits) == 1
    for part in filter(contents.splits.__contains__, SPLITS):
        title = f"{name} ({part} samples)" if len(contents.splits) > 1 else name
        samples = _samples_first(contents.splits[part], hints, notes, doubts)
        samples = as_series(samples, hints, keep_whole, notes) if hints.step_classes else samples
        samples = replace(samples, labels=None) if hints.purpose == "predicting" else samples
        doubts += _rounded(samples, title)
        parts[part] = _without_gaps(_checked(samples, title), title, hints, notes)
    shapes = {samples.inputs.shape[1:] for samples in parts.values()}
    if len(shapes) != 1:
        raise InputError(
            f"{name} holds samples of different shapes: {sorted(shapes)}.",
            "Give every sample the same shape.",
        )
    first = next(iter(parts.values())).inputs
    # Without a model to say otherwise, the axis on which samples differ in length is their time.
    is_ragged = next(iter(parts.values())).lengths is not None
    by_lengths = is_ragged and hints.features is None and hints.encoding in (None, "spikes")
    time_last = contents.timed is None and _has_time_last(first, hints)
    time_last = time_last or (by_lengths and contents.ragged_last)
    # Or else the axis that has a label for each of its places.
    is_open = contents.timed is None and hints.features is None and not is_ragged
    is_open = is_open and hints.encoding in (None, "spikes") and hints.step_classes is not False
    by_labels = labelled_axis(next(iter(parts.values()))) if is_open else None
    time_last = time_last or by_labels == -1
    if time_last:
        notes.append(Note("steps_last", shape=first.shape[1:]))
    timed = (
        by_lengths or bool(by_labels or (hints.step_classes and first.ndim > 2)) or contents.timed
    )
    timed = time_last or (_has_time_axis(first, hints, notes) if timed is None else timed)
    if is_ragged and (not timed or time_last != contents.ragged_last):
        doubts.append(Note("padded_inputs", shape=first.shape[1:]))
    given = {part: samples.labels for part, samples in parts.items() if samples.labels is not None}
    for part, label in withheld(given).items():
        doubts.append(Note("labels_withheld", split=part, label=label))
        del given[part]
    splits = {}
    for part, samples in parts.items():
        inputs = np.moveaxis(samples.inputs, -1, 1) if time_last else samples.inputs
        inputs = in_model_order(inputs, 1 + timed, hints.sample_shape, notes)
        flat = inputs.reshape(*inputs.shape[: 1 + timed], -1)
        lengths = samples.lengths if timed else None
        splits[part] = Split(flat, None, lengths=lengths, given=samples.given)
    ends = {part: x.lengths if x.ends is None else x.ends for part, x in parts.items()}
    labelled = _labelled(splits, given, ends, name, hints, time_last)
    splits, class_names = labelled.splits, labelled.class_names
    notes, doubts = notes + labelled.notes, doubts + labelled.doubts
    data = divide(splits, inputs.shape[1 + timed :], hints)
    if hints.purpose != "predicting":
        doubts += [*missing_classes(splits, class_names), *other_scales(splits)]
        doubts += placeholders(class_names)
    told = set(filter(None, map(_pair, doubts)))  # the reader saw more than equal values show
    are_pixels = not (timed or contents.categories) and _are_pixels(first)
    data = replace(
        data,
        source=source,
        class_names=class_names,
        full_scale=contents.full_scale or (255.0 if are_pixels else None),
        notes=tuple(dict.fromkeys((*notes, *data.notes))),
        input_names=contents.input_names,
        binning=contents.binning,
        time_last=time_last,
        test_is_ours=data.test_is_ours or contents.test_is_ours,
        doubts=tuple(dict.fromkeys((*doubts, *(x for x in data.doubts if _pair(x) not in told)))),
        categories=contents.categories,
        label_titles=contents.label_titles,
        sample_names=tuple(name for samples in parts.values() for name in samples.names),
    )
    return _filled(data, hints) if hints.gaps == "fill" else data


def _labelled(
    splits: dict[str, Split],
    given: dict[str, NDArray[Any]],
    ends: dict[str, NDArray[np.int64] | None],
    name: str,
    hints: Hints,
    time_last: bool,
) -> Labelled:
    found = None
    if hints.step_classes is not False:
        found = with_step_classes(splits, given, ends, bool(hints.step_classes), time_last)
    if isinstance(found, Labelled):
        return found
    labels, class_names = read_labels(given, name)
    splits = {part: replace(split, labels=labels.get(part)) for part, split in splits.items()}
    doubts = [found] if found and found.kind == "may_be_one_input" else []
    return Labelled(splits, class_names, [found] if found and not doubts else [], doubts)


def _pair(doubt: Note) -> tuple[str, str] | None:
    return (
        (doubt.facts["later"], doubt.facts["earlier"]) if doubt.kind == "splits_overlap" else None
    )


def _rounded(samples: Samples, name: str) -> Iterator[Note]:
    if samples.inputs.ndim > 1 and samples.inputs.size and (found := blurred(samples.inputs)):
        place = [int(n) for n in np.unravel_index(found[0], samples.inputs.shape[1:])]
        yield Note("blurred", source=name, what=f"the input at {place}")
    labels = samples.labels
    if (
        labels is not None
        and labels.dtype.kind == "f"
        and labels.ndim
        and labels.size
        and blurred(labels)
    ):
        yield Note("blurred", source=name, what="the target")


def ways_past_gaps(hints: Hints) -> str:
    if hints.purpose == "predicting":
        return "Every sample needs an answer: --gaps fill puts in each input's median."
    return "--gaps drop leaves out such samples, and --gaps fill puts in each input's median."


def _are_pixels(inputs: NDArray[Any]) -> bool:
    """Bytes; or, as in a table of images, many whole numbers that span a byte."""
    if inputs.dtype == np.uint8:
        return bool(inputs.max() > 127)
    spans_a_byte = inputs[0].size >= 64 and inputs.min() == 0 and 250 <= inputs.max() <= 255
    return bool(spans_a_byte and not (inputs[:1000] % 1).any())


def _checked(samples: Samples, name: str) -> Samples:
    inputs = samples.inputs
    if inputs.dtype.kind not in "biuf":
        raise InputError(
            f"{name} holds {inputs.dtype} values.",
            "Inputs must be real numbers. To have categories read, give them in a CSV file.",
        )
    if inputs.ndim < 2 or inputs.size == 0:
        raise InputError(
            f"{name} has shape {inputs.shape}.",
            "Give samples × inputs, or samples × steps × inputs.",
        )
    if inputs.dtype.kind == "f":
        with np.errstate(over="ignore"):
            inputs = inputs.astype(np.float32, copy=False)
        if not _are_finite(inputs) and np.isinf(inputs).any():
            sample, *position = np.argwhere(np.isinf(inputs))[0].tolist()
            raise InputError(
                f"{name} has an infinite or too large value in sample {sample}, at {position}.",
                "Correct or remove such samples.",
            )
    inputs = inputs.view(np.uint8) if inputs.dtype == bool else inputs
    labels = None if samples.labels is None else checked_labels(samples.labels, inputs.shape, name)
    return replace(samples, inputs=inputs, labels=labels)


def _are_finite(values: NDArray[Any]) -> bool:
    """Without a mask of their size: they may be a large file that is only mapped."""
    return bool(np.isfinite([values.min(), values.max()]).all())


def _samples_first(
    samples: Samples, hints: Hints, notes: list[Note], doubts: list[Note]
) -> Samples:
    """Many frameworks put the steps first. The labels' number shows it, or else the model's steps."""
    inputs, labels = samples.inputs, samples.labels
    if hints.purpose == "predicting" and _is_one_sample(inputs.shape, hints):
        return _rearranged(samples, inputs[None], None)
    if inputs.ndim < 3 or inputs.shape[0] == inputs.shape[1] or samples.counted:
        return samples
    if labels is not None and labels.shape[:1] == inputs.shape[1:2]:
        turned = _rearranged(samples, inputs.swapaxes(0, 1), labels)
    elif labels is None or (labels.ndim > 1 and labels.shape[:2] == inputs.shape[:2]):
        has_the_steps = (hints.steps, hints.features) == (len(inputs), math.prod(inputs.shape[2:]))
        is_likely = not has_the_steps and lasts_across_samples(samples)
        if not (has_the_steps or (is_likely and hints.time_first)):
            doubts += [Note("may_have_steps_first", shape=inputs.shape)] if is_likely else []
            return samples
        labels = None if labels is None else labels.swapaxes(0, 1)
        turned = _rearranged(samples, inputs.swapaxes(0, 1), labels)
    else:
        return samples
    notes.append(Note("steps_first", shape=inputs.shape))
    return turned


def _rearranged(samples: Samples, inputs: NDArray[Any], labels: NDArray[Any] | None) -> Samples:
    return Samples(inputs, labels, given=None if samples.given is None else one_by_one(inputs))


def _is_one_sample(shape: tuple[int, ...], hints: Hints) -> bool:
    if hints.encoding == "spikes":
        return shape[1:] in (hints.sample_shape, (hints.features,))
    return math.prod(shape) == hints.features and shape[0] > 1


def _has_time_last(inputs: NDArray[Any], hints: Hints) -> bool:
    if inputs.ndim < 3 or hints.features != math.prod(inputs.shape[1:-1]):
        return False
    others = (math.prod(inputs.shape[1:]), math.prod(inputs.shape[2:]))
    return hints.time_last or hints.features not in others


def _has_time_axis(inputs: NDArray[Any], hints: Hints, notes: list[Note]) -> bool:
    if inputs.ndim == 2:
        return False
    if hints.features == math.prod(inputs.shape[1:]):
        return inputs.shape[1] == 1 and hints.encoding == "spikes"
    if hints.features == math.prod(inputs.shape[2:]):
        return True
    if hints.encoding is not None:
        return hints.encoding == "spikes"
    binary = bool(np.isin(inputs[:100], (0, 1)).all())
    timed = binary or inputs.ndim > 4 or (inputs.ndim == 3 and inputs.shape[1] != inputs.shape[2])
    notes.append(Note("read_as_steps" if timed else "read_as_images", shape=inputs.shape[1:]))
    return timed


def _without_gaps(samples: Samples, name: str, hints: Hints, notes: list[Note]) -> Samples:
    """Gaps that are to be filled stay for now: the filler must come from training samples alone."""
    inputs = samples.inputs
    if inputs.dtype.kind != "f" or _are_finite(inputs) or not (gaps := np.isnan(inputs)).any():
        return samples
    whole = ~gaps.reshape(len(inputs), -1).any(axis=1)
    count, total = np.count_nonzero(~whole), len(whole)
    counts = f"{count:,} of {total:,} samples"
    if hints.gaps == "fill":
        notes.append(Note("gaps_filled", count=count, total=total))
        return replace(samples, given=None)
    if hints.gaps is None:
        sample, *position = np.argwhere(gaps)[0].tolist()
        raise InputError(
            f"{name} has NaN in {counts}, first in sample {sample}, at {position}.",
            ways_past_gaps(hints),
        )
    if hints.purpose == "predicting" or not whole.any():
        raise InputError(f"{name} has gaps in {counts}, and those cannot go.", "Use --gaps fill.")
    notes.append(Note("gaps_dropped", count=count, total=total))
    return samples.where(whole)


def _filled(data: Dataset, hints: Hints) -> Dataset:
    """With the model's own fillers, if it has any."""
    values = data.train.inputs.reshape(-1, data.train.inputs.shape[-1])
    fillers = np.array(hints.fillers, np.float32)
    if len(fillers) != values.shape[1]:
        present = (column[~np.isnan(column)] for column in values.T)
        fillers = np.array([np.median(each) if len(each) else 0 for each in present], np.float32)

    @cache  # splits that were one object must stay so
    def fill(split: Split) -> Split:
        return replace(split, inputs=np.where(np.isnan(split.inputs), fillers, split.inputs))

    return replace(data.with_splits(fill), fillers=tuple(fillers.tolist()))
