"""An exact max pooling of graded values, from max(a, b) = relu(a − b) + b."""

from collections.abc import Callable
from itertools import count

import torch

from cqp_deploy.ir.geometry import Window
from cqp_deploy.ir.signals import Signal


def graded_max_pool(
    name: str, signal: Signal, window: Window, relu: Callable[[str, Signal], Signal]
) -> Signal:
    """`signal` is never negative, so padding with zeros is harmless. `relu` adds a layer."""
    numbers = count(1)

    def larger(one: Signal, other: Signal) -> Signal:
        number = next(numbers)
        excess = relu(f"{name} excess {number}", one.add(name, other.scale(name, -torch.ones(1))))
        return excess.add(name, relu(f"{name} base {number}", other))

    for axis in (1, 0):
        rivals = _along(name, signal, window, axis)
        while len(rivals) > 1:
            rivals = [*map(larger, rivals[::2], rivals[1::2]), *rivals[len(rivals) // 2 * 2 :]]
        (signal,) = rivals
    return relu(name, signal)


def _along(name: str, signal: Signal, window: Window, axis: int) -> list[Signal]:
    """For each place in the window's rows or columns, the values that lie there."""

    def only(pair: tuple[int, int], neutral: int) -> tuple[int, int]:
        return (neutral, pair[1]) if axis else (pair[0], neutral)

    line = Window(
        only(window.kernel, 1),
        only(window.stride, 1),
        only(window.padding, 0),
        only(window.dilation, 1),
    )
    channels = signal.shape[0]
    return [
        signal.conv(name, tap.view(line.kernel).expand(channels, 1, -1, -1), None, line, channels)
        for tap in torch.eye(line.area)
    ]
