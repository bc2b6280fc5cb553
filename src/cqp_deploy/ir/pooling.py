"""Pooling of values. On a CPU, PyTorch's sum over windows is as slow as a convolution."""

from typing import Any

import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import avg_pool2d, max_pool2d

from cqp_deploy.ir.geometry import Pair, Shape, Window
from cqp_deploy.support.compiling import compiled


def max_pool(values: Tensor, shape: Shape, window: Window) -> Tensor:
    """The last axis of `values` holds a flat image of `shape`."""
    images = values.reshape(-1, *shape)
    pooled = max_pool2d(images, window.kernel, window.stride, window.padding, window.dilation)
    return pooled.reshape(*values.shape[:-1], -1)


def sum_pool(images: Tensor, window: Pair) -> Tensor:
    """`images` is count × height × width. Windows lie edge to edge, and what fills none is dropped."""
    if images.device.type != "cpu":
        return avg_pool2d(images, window, divisor_override=1)
    pooled: Tensor = _SumPool.apply(images, window)
    return pooled


class _SumPool(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, images: Tensor, window: Pair) -> Tensor:
        ctx.shape, ctx.window = images.shape, window
        count, height, width = images.shape
        sums = images.new_empty(count, height // window[0], width // window[1])
        _add_windows(images.detach().contiguous().numpy(), *window, sums.numpy())
        return sums

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        rows, columns = ctx.window
        whole = not (ctx.shape[1] % rows or ctx.shape[2] % columns)
        images = gradient.new_empty(ctx.shape) if whole else gradient.new_zeros(ctx.shape)
        _fill_windows(gradient.contiguous().numpy(), rows, columns, images.numpy())
        return images, None


@compiled
def _add_windows(images: NDArray[Any], rows: int, columns: int, sums: NDArray[Any]) -> None:
    count, height, width = sums.shape
    for n in range(count):
        for y in range(height):
            if rows == columns == 2:  # by far the most common, and several times as fast unrolled
                for x in range(width):
                    upper = images[n, 2 * y, 2 * x] + images[n, 2 * y, 2 * x + 1]
                    lower = images[n, 2 * y + 1, 2 * x] + images[n, 2 * y + 1, 2 * x + 1]
                    sums[n, y, x] = upper + lower
                continue
            for x in range(width):
                sums[n, y, x] = 0
                for i in range(rows):
                    for j in range(columns):
                        sums[n, y, x] += images[n, y * rows + i, x * columns + j]


@compiled
def _fill_windows(values: NDArray[Any], rows: int, columns: int, images: NDArray[Any]) -> None:
    count, height, width = values.shape
    for n in range(count):
        for y in range(height):
            if rows == columns == 2:
                for x in range(width):
                    value = values[n, y, x]
                    images[n, 2 * y, 2 * x] = images[n, 2 * y, 2 * x + 1] = value
                    images[n, 2 * y + 1, 2 * x] = images[n, 2 * y + 1, 2 * x + 1] = value
                continue
            for x in range(width):
                for i in range(rows):
                    for j in range(columns):
                        images[n, y * rows + i, x * columns + j] = values[n, y, x]
