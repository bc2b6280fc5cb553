"""A connection's product that skips silent sources, or goes through oneDNN, where that is faster.

Its sums are rounded in another order, so the float model uses it for training alone. Sums of whole
numbers are exact in any order.
"""

from functools import partial
from typing import Any

import numpy as np
import torch
from numba.cpython.unsafe.numbers import trailing_zeros
from numpy.typing import NDArray
from torch import Tensor

from cqp_deploy.ir.neurons.kernels import Floats
from cqp_deploy.ir.patterns import Pattern, per_neuron
from cqp_deploy.support.compiling import compiled
from cqp_deploy.support.lanes import add_product, floats, load, store

_FEWEST_TARGETS, MOST_WEIGHTS = 64, 2**18  # beyond that, the weights leave the cache
_MOST_BUSY = 0.3
_lowest_bit: Any = trailing_zeros
_ROWS_AT_ONCE, _ROWS_LOOKED_AT, _ROWS_A_WORD = 128, 16, 32
_LANES, _LARGE_SIDE = 64, 128


def quick_product(
    pattern: Pattern, weight: Tensor, signal: Tensor, bias: Tensor | None = None
) -> Tensor:
    """As `pattern.apply`."""
    if suits_skipping(pattern, weight) and signal.dtype == torch.float32:
        rows = signal.numpy(force=True).reshape(-1, weight.shape[1])
        if is_mostly_silent(rows):
            each = None if bias is None else per_neuron(bias, pattern.target_shape)
            product: Tensor = _Product.apply(signal, weight, each)
            return product
    if weight.requires_grad and _is_large(pattern, weight, signal):
        each = None if bias is None else per_neuron(bias, pattern.target_shape)
        whole: Tensor = _LargeProduct.apply(signal, weight, each)
        return whole
    return pattern.apply(weight, signal, bias)


def _is_large(pattern: Pattern, weight: Tensor, signal: Tensor) -> bool:
    if weight.device.type != "cpu" or weight.ndim != 2 or signal.dtype != torch.float32:
        return False
    is_large = min(signal.numel() // signal.shape[-1], *weight.shape) >= _LARGE_SIDE
    return is_large and pattern.matrix(weight) is weight and torch.backends.mkldnn.is_available()


def suits_skipping(pattern: Pattern, weight: Tensor) -> bool:
    if weight.device.type != "cpu" or weight.ndim != 2 or weight.numel() > MOST_WEIGHTS:
        return False
    return weight.shape[0] >= _FEWEST_TARGETS and pattern.matrix(weight) is weight


def by_source(weight: Tensor) -> Tensor:
    """The same matrix with each source's weights side by side in memory, as the product reads them."""
    return weight.T.contiguous().T


def large_product(signal: Floats, weight: Floats, bias: Floats | None = None) -> Floats:
    """As `linear`, through oneDNN. PyTorch's usual library has half its speed on newer AMD processors."""
    given = (None if x is None else torch.from_numpy(x) for x in (signal, weight, bias))
    found: Floats = torch.ops.mkldnn._linear_pointwise(*given, "none", [], "").numpy()
    return found


class _LargeProduct(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, signal: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
        ctx.save_for_backward(signal, weight)
        rows, start = signal.flatten(0, -2).numpy(), None if bias is None else bias.numpy()
        total = large_product(rows, weight.numpy(), start)
        return torch.from_numpy(total.reshape(*signal.shape[:-1], -1))

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, Tensor, Tensor | None]:
        (signal, weight), (to_signal, _, to_bias) = ctx.saved_tensors, ctx.needs_input_grad
        rows, of_signal = gradient.flatten(0, -2).contiguous(), None
        if to_signal:
            of_signal = large_product(rows.numpy(), weight.numpy().T).reshape(signal.shape)
        return (
            None if of_signal is None else torch.from_numpy(of_signal),
            torch.from_numpy(large_product(rows.numpy().T, signal.flatten(0, -2).numpy().T)),
            rows.sum(dim=0) if to_bias else None,
        )


class _Product(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, signal: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
        ctx.rows = np.ascontiguousarray(signal.numpy()).reshape(-1, weight.shape[1])
        ctx.save_for_backward(weight)
        start = np.zeros(weight.shape[0], np.float32) if bias is None else bias.numpy()
        total = sparse_product(ctx.rows, np.ascontiguousarray(weight.numpy().T), start)
        return torch.from_numpy(total.reshape(*signal.shape[:-1], -1))

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, Tensor, Tensor | None]:
        (weight,), (to_signal, _, to_bias) = ctx.saved_tensors, ctx.needs_input_grad
        rows = np.ascontiguousarray(gradient.numpy()).reshape(-1, weight.shape[0])
        total = np.zeros(weight.shape[::-1], np.float32)
        add_transposed_product(ctx.rows, rows, total)
        return (
            gradient @ weight if to_signal else None,
            torch.from_numpy(total.T),
            torch.from_numpy(rows).sum(dim=0) if to_bias else None,
        )


@partial(compiled, nogil=False)
def is_mostly_silent(rows: Floats) -> bool:
    """It keeps Python's lock: taking that back from another thread would last longer than this."""
    busy, some = 0, rows[:: len(rows) // _ROWS_LOOKED_AT + 1]
    for row in some:
        for value in row:
            busy += value != 0
    return busy < _MOST_BUSY * some.size


@partial(compiled, fastmath={"contract"})
def sparse_product(signal: Floats, matrix: Floats, start: Floats) -> Floats:
    """start + signal · matrix."""
    rows, sources = signal.shape
    total = np.empty((rows, len(start)), np.float32)
    places, busy = np.zeros(sources + 4, np.uint32), np.zeros(sources, np.uint8)
    for row in range(rows):
        for i in range(len(start)):
            total[row, i] = start[i]
        for source in range(sources):
            busy[source] = signal[row, source] != 0
        found = np.uint64(0)
        for source in range(sources):  # without a branch, which spikes would make unpredictable
            places[found] = source
            found += np.uint64(busy[source])
        _add_rows(signal, places, int(np.int64(found)), matrix, total, row)
    return total


@partial(compiled, fastmath={"contract"})
def add_transposed_product(signal: Floats, matrix: Floats, total: Floats) -> None:
    """total += signalᵀ · matrix, in blocks that stay in the cache.

    A column is slow to read, so the rows on which each source is busy are first gathered as bits.
    """
    rows, sources = signal.shape
    places = np.zeros(_ROWS_AT_ONCE + 4, np.uint32)
    words = np.empty((_ROWS_AT_ONCE // _ROWS_A_WORD, sources), np.uint32)
    by_source = signal.T
    for start in range(0, rows, _ROWS_AT_ONCE):
        words[:] = 0
        for row in range(start, min(rows, start + _ROWS_AT_ONCE)):
            word, bit = words[(row - start) // _ROWS_A_WORD], np.uint32(1 << row % _ROWS_A_WORD)
            for source in range(sources):
                word[source] |= bit if signal[row, source] != 0 else np.uint32(0)
        for source in range(sources):
            count = 0
            for number in range(len(words)):
                bits = np.int64(words[number, source])
                while bits:
                    places[count] = start + number * _ROWS_A_WORD + _lowest_bit(bits)
                    count, bits = count + 1, bits & (bits - 1)
            _add_rows(by_source, places, count, matrix, total, source)


@partial(compiled, inline="always")
def _add_rows(
    factors: Floats, places: NDArray[np.uint32], count: int, matrix: Floats, total: Floats, row: int
) -> None:
    """total[row] += factors[row] · matrix over the first `count` of `places`.

    Whole vectors of targets stay in registers. The other targets take four sources at a time.
    """
    width = matrix.shape[1]
    rest = width % _LANES
    for first in range(0, width - rest, _LANES):
        part = load(total, row * width + first, floats(_LANES))
        for k in range(count):
            weights = load(matrix, places[k] * width + first, part)
            part = add_product(part, factors[row, places[k]], weights)
        store(total, row * width + first, part)
    for k in range(0, count if rest else 0, 4):
        a, b, c, d = places[k], places[k + 1], places[k + 2], places[k + 3]
        at_a, at_b = factors[row, a], factors[row, b] * np.float32(k + 1 < count)
        at_c = factors[row, c] * np.float32(k + 2 < count)
        at_d = factors[row, d] * np.float32(k + 3 < count)
        for n in range(rest):
            i = np.uint64(width - rest + n)
            half = total[row, i] + at_a * matrix[a, i] + at_b * matrix[b, i]
            total[row, i] = half + at_c * matrix[c, i] + at_d * matrix[d, i]
