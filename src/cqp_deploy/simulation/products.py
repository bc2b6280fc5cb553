"""A connection's product that skips silent sources, where that is faster than the full one.

Its sums are rounded in another order, so the float model uses it for training alone. Sums of whole
numbers are exact in any order.
"""

from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from cqp_deploy.ir.patterns import Pattern, per_neuron
from cqp_deploy.simulation.kernels import Floats
from cqp_deploy.support.compiling import compiled

_FEWEST_TARGETS, _MOST_WEIGHTS = 64, 2**18  # beyond that, the weights leave the cache
_MOST_BUSY = 0.3
_ROWS_AT_ONCE, _ROWS_LOOKED_AT = 128, 16


def skipping_silence(
    pattern: Pattern, weight: Tensor, signal: Tensor, bias: Tensor | None = None
) -> Tensor:
    """As `pattern.apply`."""
    if suits_skipping(pattern, weight) and signal.dtype == torch.float32:
        rows = signal.detach().numpy().reshape(-1, weight.shape[1])
        some = rows[:: len(rows) // _ROWS_LOOKED_AT + 1]
        if np.count_nonzero(some) < _MOST_BUSY * some.size:
            each = None if bias is None else per_neuron(bias, pattern.target_shape)
            product: Tensor = _Product.apply(signal, weight, each)
            return product
    return pattern.apply(weight, signal, bias)


def suits_skipping(pattern: Pattern, weight: Tensor) -> bool:
    if weight.device.type != "cpu" or weight.ndim != 2 or weight.numel() > _MOST_WEIGHTS:
        return False
    return weight.shape[0] >= _FEWEST_TARGETS and pattern.matrix(weight) is weight


def by_source(weight: Tensor) -> Tensor:
    """The same matrix with each source's weights side by side in memory, as the product reads them."""
    return weight.T.contiguous().T


class _Product(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, signal: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
        ctx.rows = np.ascontiguousarray(signal.detach().numpy()).reshape(-1, weight.shape[1])
        ctx.save_for_backward(weight)
        total = np.empty((len(ctx.rows), weight.shape[0]), np.float32)
        total[:] = 0 if bias is None else bias.detach().numpy()
        _add_product(ctx.rows, np.ascontiguousarray(weight.detach().numpy().T), total)
        return torch.from_numpy(total.reshape(*signal.shape[:-1], -1))

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, Tensor, Tensor | None]:
        (weight,), (to_signal, _, to_bias) = ctx.saved_tensors, ctx.needs_input_grad
        rows = np.ascontiguousarray(gradient.numpy()).reshape(-1, weight.shape[0])
        total = np.zeros(weight.shape[::-1], np.float32)
        _add_transposed_product(ctx.rows, rows, total)
        return (
            gradient @ weight if to_signal else None,
            torch.from_numpy(total.T),
            torch.from_numpy(rows).sum(dim=0) if to_bias else None,
        )


@partial(compiled, fastmath={"contract"})
def _add_product(signal: Floats, matrix: Floats, total: Floats) -> None:
    """total += signal · matrix, four busy sources at a time."""
    rows, sources = signal.shape
    places, busy = np.zeros(sources + 4, np.uint32), np.zeros(sources, np.uint8)
    for row in range(rows):
        for source in range(sources):
            busy[source] = signal[row, source] != 0
        found = np.uint64(0)
        for source in range(sources):  # without a branch, which spikes would make unpredictable
            places[found] = source
            found += np.uint64(busy[source])
        count = int(np.int64(found))
        for k in range(0, count, 4):
            a, b, c, d = places[k], places[k + 1], places[k + 2], places[k + 3]
            at_a, at_b = signal[row, a], signal[row, b] * np.float32(k + 1 < count)
            at_c = signal[row, c] * np.float32(k + 2 < count)
            at_d = signal[row, d] * np.float32(k + 3 < count)
            for i in range(matrix.shape[1]):
                half = total[row, i] + at_a * matrix[a, i] + at_b * matrix[b, i]
                total[row, i] = half + at_c * matrix[c, i] + at_d * matrix[d, i]


@compiled
def _add_transposed_product(signal: Floats, matrix: Floats, total: Floats) -> None:
    """total += signalᵀ · matrix, in blocks that stay in the cache."""
    for start in range(0, len(signal), _ROWS_AT_ONCE):
        stop = start + _ROWS_AT_ONCE
        _add_product(signal[start:stop].T, matrix[start:stop], total)
