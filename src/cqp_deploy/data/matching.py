"""Fit data and a network to each other: scaling for a new network, checks for an existing one."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cqp_deploy.data.dataset import Dataset, Split
from cqp_deploy.ir.input_coding import Encoding, InputCoding
from cqp_deploy.support.errors import InputError

_RANDOM_SAMPLES = 256
_RANDOM_SPIKE_RATE = 0.2
_RANDOM_VALUES = 2**25


def coding_for(
    data: Dataset, encoding: Encoding | None, centred: bool, one_scale: bool = False
) -> InputCoding:
    """A coding that brings the training inputs into a range where neurons work.

    With `centred`, inputs that have few zeros are standardised even if they are within 0..1.
    With `one_scale` all inputs are scaled alike, as a kernel that slides over them expects.
    """
    encoding = encoding or ("direct" if data.steps is None else "spikes")
    check_time_axis(data, encoding)
    values = data.train.inputs.reshape(-1, 1 if one_scale else data.train.inputs.shape[-1])
    low, high = values.min(axis=0).astype(float), values.max(axis=0).astype(float)
    if data.full_scale:
        return InputCoding.whole(encoding, data.sample_shape, gain=1 / data.full_scale)
    sparse = (
        np.count_nonzero(values) < 0.75 * values.size or np.isin(_first_rows(data), (0, 1)).all()
    )
    if low.min() >= 0 and 0.5 <= high.max() <= 1 and (sparse or not centred):
        return InputCoding.whole(encoding, data.sample_shape)
    if low.min() >= 0 and sparse:
        # Zeros are free on the chip, so sparse inputs keep theirs.
        is_picture = len(data.sample_shape) > 1 or len(high) >= 64
        offset, span = np.zeros_like(low), np.full_like(high, high.max()) if is_picture else high
    elif encoding == "rate":
        offset, span = low, high - low
    else:
        offset, span = values.mean(axis=0, dtype=float), 2 * values.std(axis=0, dtype=float)
    return InputCoding.whole(encoding, data.sample_shape, offset, 1 / np.where(span > 0, span, 1))


def _first_rows(data: Dataset) -> NDArray[Any]:
    return data.train.inputs.reshape(-1, data.train.inputs.shape[-1])[:100]


def check_time_axis(data: Dataset, encoding: Encoding) -> None:
    if encoding == "spikes" and data.steps is None:
        raise InputError(
            "The network takes given spikes, but the data has no time axis.",
            "Give samples × steps × inputs, or use --encoding direct or rate.",
        )
    if encoding != "spikes" and data.steps is not None:
        raise InputError(
            f"The network takes static input ({encoding}), but the data has {data.steps} steps.",
            "Give samples × inputs, or use --encoding spikes.",
        )


def match(
    data: Dataset, coding: InputCoding, class_names: tuple[str, ...], outputs: int
) -> Dataset:
    """Check `data` against a network, and number its labels as the network's outputs are."""
    features = math.prod(data.sample_shape)
    if features != coding.features:
        raise InputError(
            f"The network takes {coding.features} inputs, but the data has {features} "
            f"(samples of shape {data.sample_shape}).",
            "Pass the data that the network was made for as --data.",
        )
    check_time_axis(data, coding.encoding)
    notes = (*data.notes, *_range_warning(data, coding))
    if not data.class_names:
        return replace(data, notes=notes)
    names = class_names or _output_names(data.class_names, outputs)
    unknown = [name for name in data.class_names if name not in names]
    if unknown:
        raise InputError(
            f"The data has the label '{unknown[0]}', which the network does not know.",
            f"Use its labels: {', '.join(names[:20])}.",
        )
    if not class_names and names != tuple(map(str, range(outputs))):
        notes += (f"The outputs were taken to stand for the labels {', '.join(names[:20])}.",)
    numbers = np.array([names.index(name) for name in data.class_names], dtype=np.int64)
    train, validation, test = (
        Split(split.inputs, None if split.labels is None else numbers[split.labels])
        for split in (data.train, data.validation, data.test)
    )
    return replace(
        data, train=train, validation=validation, test=test, class_names=names, notes=notes
    )


def random_dataset(coding: InputCoding, steps: int, seed: int) -> Dataset:
    """Seeded, unlabelled input for a network that came without data."""
    stream = np.random.default_rng(seed)
    time = (steps,) if coding.encoding == "spikes" else ()
    count = max(4, min(_RANDOM_SAMPLES, _RANDOM_VALUES // math.prod((*time, coding.features))))

    def split() -> Split:
        scaled = stream.random((count, *time, len(coding.kept)), dtype=np.float32)
        scaled = (scaled < _RANDOM_SPIKE_RATE).astype(np.float32) if time else scaled
        raw = np.zeros((count, *time, coding.features), dtype=np.float32)
        raw[..., coding.kept] = scaled / np.where(coding.gain == 0, 1, coding.gain) + coding.offset
        return Split(raw, None)

    note = (
        "No data was given, so seeded random input stands in. There is no accuracy, and the number "
        "ranges and the energy hold for that input only. Pass --data for real figures."
    )
    calibration = split()
    return Dataset(
        None, calibration, calibration, split(), coding.sample_shape, is_random=True, notes=(note,)
    )


def _output_names(labels: tuple[str, ...], outputs: int) -> tuple[str, ...]:
    numbers = tuple(map(str, range(outputs)))
    if set(labels) <= set(numbers):
        return numbers
    if len(labels) == outputs:
        return labels
    raise InputError(
        f"The data has {len(labels)} classes, but the network has {outputs} outputs.",
        "Pass the data that the network was made for, or data without labels.",
    )


def _range_warning(data: Dataset, coding: InputCoding) -> list[str]:
    largest = float(np.abs(coding.scale(data.train.inputs[:500])).max())
    if 0.02 < largest <= (1.001 if coding.encoding == "rate" else 50):
        return []
    return [
        f"After the model's own scaling, the inputs reach {largest:.3g}, where about 1 is usual. "
        "Check that the data has the units that the model was made for (see --normalize)."
    ]
