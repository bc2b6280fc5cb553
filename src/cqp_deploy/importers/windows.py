"""Convolutions as other tools state them: in one or two dimensions, with numbers, pairs or names."""

from typing import Any

import numpy as np
from torch import Tensor

from cqp_deploy.importers.imported import unsupported
from cqp_deploy.ir.geometry import Pair, Shape, Window
from cqp_deploy.ir.signals import Signal


def image_shape(shape: tuple[int, ...]) -> Shape:
    """From (channels, length) or (channels, height, width). Anything else is flat."""
    if len(shape) == 2:
        return shape[0], 1, shape[1]
    return tuple(shape) if len(shape) == 3 else (int(np.prod(shape)),)


def window_of(
    name: str, dimensions: int, kernel: Any, stride: Any, padding: Any, dilation: Any = 1
) -> Window:
    """A sequence is an image of one row."""

    def pair(value: Any, least: int) -> Pair:
        numbers = np.ravel(value).tolist()
        if len(numbers) not in (1, dimensions) or not all(
            n % 1 == 0 and n >= least for n in numbers
        ):
            raise unsupported({name: f"a window with the numbers {numbers}"}, "Export it again.")
        return int(numbers[0]) if dimensions == 2 else least, int(numbers[-1])

    return Window(pair(kernel, 1), pair(stride, 1), pair(padding, 0), pair(dilation, 1))


def convolved(
    signal: Signal,
    name: str,
    weight: Tensor,
    bias: Tensor | None,
    stride: Any,
    padding: Any,
    dilation: Any,
    groups: int,
) -> Signal:
    """`weight` has three axes for Conv1d and four for Conv2d. `padding` may be a name."""
    named = padding if isinstance(padding, str) else None
    if weight.ndim not in (3, 4) or named not in (None, "same", "valid"):
        raise unsupported({name: f"weights of shape {tuple(weight.shape)}, padding {padding!r}"})
    window = window_of(
        name, weight.ndim - 2, weight.shape[2:], stride, 0 if named else padding, dilation
    )
    if named == "same":
        rows, columns = (extent - 1 for extent in window.extent)
        if rows % 2 or columns % 2:  # the odd row or column of zeros goes last
            signal = signal.pad(name, (0, 0), (rows % 2, columns % 2))
        window = Window(window.kernel, window.stride, (rows // 2, columns // 2), window.dilation)
    return signal.conv(
        name, weight.reshape(*weight.shape[:2], *window.kernel), bias, window, groups
    )
