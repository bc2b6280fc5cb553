"""Shapes of layers, windows that slide over them, and rectangular parts of them."""

import math
from dataclasses import dataclass
from typing import Annotated

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

_Size = Annotated[int, Field(ge=1, le=2**28)]
_Margin = Annotated[int, Field(ge=0, le=2**28)]

Shape = tuple[_Size, ...]
"""(neurons,) or (channels, height, width). A sequence has a height of 1.

Signals are always flat, in PyTorch's order. In a flat layer each neuron counts as a channel.
"""
Pair = tuple[_Size, _Size]


def is_spatial(shape: Shape) -> bool:
    return len(shape) > 1


def as_grid(shape: Shape) -> tuple[int, int, int]:
    channels, height, width = shape if is_spatial(shape) else (*shape, 1, 1)
    return channels, height, width


def positions(shape: Shape) -> int:
    """The neurons in one channel."""
    return math.prod(shape[1:])


def with_channels(shape: Shape, channels: int) -> Shape:
    return (channels, *shape[1:])


def shape_text(shape: tuple[int, ...]) -> str:
    return "×".join(map(str, shape))


@dataclass(frozen=True)
class Window:
    """The geometry of a convolution or a pooling. Each pair is (rows, columns)."""

    kernel: Pair
    stride: Pair = (1, 1)
    padding: tuple[_Margin, _Margin] = (0, 0)
    dilation: Pair = (1, 1)

    @property
    def area(self) -> int:
        return math.prod(self.kernel)

    @property
    def extent(self) -> Pair:
        """The rows and columns that the dilated kernel spans."""
        rows, columns = (d * (k - 1) + 1 for k, d in zip(self.kernel, self.dilation, strict=True))
        return rows, columns

    @property
    def tiles(self) -> bool:
        """Whether the windows lie edge to edge, so that no input is in two of them."""
        return self.kernel == self.stride == self.extent and not any(self.padding)

    def output(self, shape: Shape) -> Shape:
        """A size is below 1 if the window does not fit."""
        axes = zip(shape[1:], self.extent, self.stride, self.padding, strict=True)
        return (shape[0], *((size + 2 * p - extent) // s + 1 for size, extent, s, p in axes))


@dataclass(frozen=True)
class Tile:
    """A box of a layer's neurons."""

    channels: range
    rows: range = range(1)
    columns: range = range(1)

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.channels), len(self.rows), len(self.columns)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def neurons(self, shape: Shape) -> NDArray[np.int64]:
        """Their numbers, in a layer of `shape`."""
        _, height, width = as_grid(shape)
        channels, rows, columns = (
            np.arange(axis.start, axis.stop) for axis in (self.channels, self.rows, self.columns)
        )
        numbers = (channels[:, None, None] * height + rows[:, None]) * width + columns
        return numbers.astype(np.int64).ravel()
