"""Which axes of a sample are an image's channels, rows and columns."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cqp_deploy.ir.geometry import Shape, is_spatial, shape_text
from cqp_deploy.ir.input_coding import InputCoding
from cqp_deploy.support.errors import InputError
from cqp_deploy.support.notes import Note

_MOST_COLOURS = 4
_SMALLEST_FLAT_IMAGE = 8


def as_image(sample_shape: tuple[int, ...]) -> Shape:
    """Channels × height × width for a new network. A flat sample is a square, or else one row."""
    if len(sample_shape) == 1:
        side = math.isqrt(sample_shape[0])
        is_square = side**2 == sample_shape[0] and side >= _SMALLEST_FLAT_IMAGE
        return (1, side, side) if is_square else (1, 1, *sample_shape)
    if has_channels_last(sample_shape):
        return sample_shape[2], *sample_shape[:2]
    return math.prod(sample_shape[:-2]), *sample_shape[-2:]


def has_channels_last(sample_shape: tuple[int, ...]) -> bool:
    return len(sample_shape) == 3 and sample_shape[2] <= _MOST_COLOURS < sample_shape[0]


def in_model_order(
    inputs: NDArray[Any], leading: int, wanted: Shape, notes: list[Note]
) -> NDArray[Any]:
    """With the channels moved to where the model's own samples, of shape `wanted`, had them."""
    given, settled = _axes(inputs.shape[leading:]), _axes(wanted)
    if given == settled or sorted(given) != sorted(settled):
        return inputs
    images = inputs.reshape(*inputs.shape[:leading], *given)
    for move in ((-1, leading), (leading, -1)) if len(given) == 3 else ():
        moved = np.moveaxis(images, *move)
        if moved.shape[leading:] == settled and images.shape[move[0]] == _channels(given):
            notes.append(Note("channels_moved", given=shape_text(given), own=shape_text(settled)))
            return moved
    raise _other_order(settled, given)


def in_network_order(coding: InputCoding, shape: Shape) -> InputCoding:
    """`coding`, which keeps every input, for a network that takes images of `shape`.

    Samples with their channels last are reordered. Any other order would be misread.
    """
    given = _axes(coding.sample_shape)
    if not is_spatial(shape) or len(given) < 2 or given == _axes(shape):
        return coding
    if given != _axes((*shape[1:], shape[0])):
        raise InputError(
            f"The network takes images of {shape_text(shape)} (channels × height × width), but "
            f"the samples are {shape_text(coding.sample_shape)}.",
            "Transpose the samples to that order.",
        )
    order = np.arange(coding.features, dtype=np.int64).reshape(-1, shape[0]).T.ravel()
    return replace(coding, kept=order, offset=coding.offset[order], gain=coding.gain[order])


def check_same_layout(coding: InputCoding, shape: Shape, sample_shape: tuple[int, ...]) -> None:
    """For a network whose order is settled: equal sizes in another order are other images."""
    settled, given = _axes(coding.sample_shape), _axes(sample_shape)
    expected = settled if len(settled) > 1 else _axes(shape)
    if is_spatial(shape) and len(given) > 1 and given != expected:
        raise _other_order(expected, sample_shape)


def _other_order(expected: Shape, given: Shape) -> InputError:
    return InputError(
        f"The network takes samples of {shape_text(expected)}, but the data has {shape_text(given)}.",
        "Transpose the samples to that order.",
    )


def _channels(shape: Shape) -> int:
    """The size that stands out: beside two equal ones, or else the smallest."""
    return min(shape, key=lambda size: (shape.count(size), size))


def _axes(shape: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(size for size in shape if size > 1)
