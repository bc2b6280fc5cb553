"""What all importers do with a model's parts: refuse the unsupported, and read convolutions.

Other tools state a convolution in one or two dimensions, with numbers, pairs or names.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from torch import Tensor

from cqp_deploy.ir.geometry import Pair, Shape, Window
from cqp_deploy.ir.signals import Signal
from cqp_deploy.support.errors import InputError

LIVE_MODULE = (
    "Give the class that builds it, as in `cqp-deploy run MODEL --module my_model.py:Net`, "
    "or pass the live module in Python."
)
_SUPPORTED = "Use linear layers, convolutions, batch norm, pooling, sums, delays and LIF neurons."


def unsupported(parts: dict[str, str], remedy: str = _SUPPORTED) -> InputError:
    """`parts` maps each name to its kind."""
    listed = ", ".join(f"'{name}' ({kind})" for name, kind in list(parts.items())[:20])
    return InputError(f"The model has parts that are not supported: {listed}.", remedy)


def refuse_problems(problems: Mapping[str, str | None]) -> None:
    """`problems` has None for each part that is supported."""
    if found := {name: problem for name, problem in problems.items() if problem}:
        raise unsupported(found)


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
        if len(numbers) not in (1, dimensions) or any(n % 1 != 0 or n < least for n in numbers):
            raise unsupported({name: f"a window with the numbers {numbers}"}, "Export it again.")
        return int(numbers[0]) if dimensions == 2 else least, int(numbers[-1])

    return Window(pair(kernel, 1), pair(stride, 1), pair(padding, 0), pair(dilation, 1))


def convolved(
    signal: Signal,
    name: str,
    weight: Tensor,
    bias: Tensor | None = None,
    stride: Any = 1,
    padding: Any = 0,
    dilation: Any = 1,
    groups: int = 1,
) -> Signal:
    """With the arguments of PyTorch's `conv1d` and `conv2d`. `padding` may be a name."""
    named = padding if isinstance(padding, str) else None
    if weight.ndim not in (3, 4) or named not in (None, "same", "valid"):
        raise unsupported({name: f"weights of shape {tuple(weight.shape)}, padding {padding!r}"})
    kernel = weight.shape[2:]
    window = window_of(name, len(kernel), kernel, stride, 0 if named else padding, dilation)
    if named == "same":
        rows, columns = (extent - 1 for extent in window.extent)
        if rows % 2 or columns % 2:  # the odd row or column of zeros goes last
            signal = signal.pad(name, (0, 0), (rows % 2, columns % 2))
        window = Window(window.kernel, window.stride, (rows // 2, columns // 2), window.dilation)
    weight = weight.reshape(*weight.shape[:2], *window.kernel)
    return signal.conv(name, weight, bias, window, groups)
