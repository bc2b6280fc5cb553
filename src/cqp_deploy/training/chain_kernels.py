"""A chain of dense layers from its first layer's current on, a few samples at a time.

Those few go forward and back through all layers before the next do, so their values stay in the
cache. A layer's dropout `bits` have a row for each sample, but within a block the steps come first.
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cqp_deploy.ir.neurons.kernels import Floats, float_backward, float_forward
from cqp_deploy.simulation.products import add_transposed_product, sparse_product
from cqp_deploy.support.compiling import compiled
from cqp_deploy.training.randomness import drop


class Chain(NamedTuple):
    """`by_source`, `by_target` and `biases` begin with the second layer."""

    neurons: tuple[Floats, ...]
    resets: tuple[Floats, ...]
    surrogates: tuple[int, ...]
    by_source: tuple[Floats, ...]
    by_target: tuple[Floats, ...]
    biases: tuple[Floats, ...]
    steps: int
    samples_a_block: int
    dropout_cut: float
    dropout_gain: float


class CrossEntropy(NamedTuple):
    """logits = gain · (the output, summed over the steps) + offset. A sample counts by its share."""

    gain: Floats
    offset: Floats
    labels: NDArray[np.int64]
    shares: Floats


@compiled
def find_gradients(
    chain: Chain,
    current: Floats,
    bits: tuple[NDArray[np.int16], ...],
    loss: CrossEntropy,
    of_current: Floats,
    of_weights: tuple[Floats, ...],
    of_biases: tuple[Floats, ...],
) -> None:
    """Fill the first current's gradient, and add to those of the later layers' parameters."""
    no_recurrence = np.zeros((0, 0), np.float32)
    for start in range(0, current.shape[1], chain.samples_a_block):
        stop = min(start + chain.samples_a_block, current.shape[1])
        block_bits = [each[start:stop] for each in bits]
        spikes, voltage, sent = _forward(chain, current[:, start:stop].copy(), block_bits)
        direct = _of_output(loss, start, spikes[-1] if chain.surrogates[-1] >= 0 else voltage[-1])
        for n in range(len(chain.neurons) - 1, -1, -1):
            fired, level = spikes[n], voltage[n]
            found = np.empty((chain.steps if n else len(of_current), *fired.shape[1:]), np.float32)
            neurons, reset, surrogate = chain.neurons[n], chain.resets[n], chain.surrogates[n]
            float_backward(direct, fired, level, no_recurrence, neurons, reset, surrogate, found)
            if n == 0:
                _put(of_current, start, found)
                continue
            rows = found.reshape(-1, found.shape[2])
            add_transposed_product(sent[n - 1], rows, of_weights[n - 1])
            _add_up(rows, of_biases[n - 1])
            of_sent = _full_product(rows, chain.by_target[n - 1])
            direct = _thinned(chain, of_sent, block_bits[n - 1]).reshape(spikes[n - 1].shape)


@compiled
def _forward(
    chain: Chain, arriving: Floats, bits: list[NDArray[np.int16]]
) -> tuple[list[Floats], list[Floats], list[Floats]]:
    """Each layer's spikes and voltage, and what it sends on after dropout."""
    no_recurrence, samples = np.zeros((0, 0), np.float32), arriving.shape[1]
    at_rest = np.zeros((0, 0, 0), np.float32)
    spikes, voltage, sent = [], [], []
    for n in range(len(chain.neurons)):
        fired = np.empty((chain.steps, samples, arriving.shape[2]), np.float32)
        level = np.empty_like(fired)
        float_forward(
            arriving, no_recurrence, chain.neurons[n], chain.resets[n], at_rest, fired, level
        )
        spikes.append(fired)
        voltage.append(level)
        if n < len(chain.biases):
            sent.append(_thinned(chain, fired, bits[n]))
            sums = sparse_product(sent[n], chain.by_source[n], chain.biases[n])
            arriving = sums.reshape(chain.steps, samples, -1)
    return spikes, voltage, sent


@compiled
def _of_output(loss: CrossEntropy, start: int, output: Floats) -> Floats:
    """The softmax less the label, which is the same on every step."""
    steps, samples, classes = output.shape
    gradient, odds = np.empty_like(output), np.empty(classes)
    for sample in range(samples):
        for i in range(classes):
            odds[i] = loss.gain[i] * output[:, sample, i].sum() + loss.offset[i]
        highest = odds.max()
        for i in range(classes):
            odds[i] = np.exp(odds[i] - highest)
        total, label, share = odds.sum(), loss.labels[start + sample], loss.shares[start + sample]
        for i in range(classes):
            slope = share * loss.gain[i] * (odds[i] / total - (i == label))
            for step in range(steps):
                gradient[step, sample, i] = slope
    return gradient


@compiled
def _put(whole: Floats, start: int, block: Floats) -> None:
    for step in range(block.shape[0]):
        for sample in range(block.shape[1]):
            for i in range(block.shape[2]):
                whole[step, start + sample, i] = block[step, sample, i]


@compiled
def _add_up(rows: Floats, total: Floats) -> None:
    for row in range(len(rows)):
        for i in range(len(total)):
            total[i] += rows[row, i]


@compiled
def _thinned(chain: Chain, values: Any, bits: NDArray[np.int16]) -> Floats:
    """After dropout, with a row for each step of each sample."""
    result = np.empty(values.size, np.float32)
    drop(values.ravel(), bits.ravel(), chain.dropout_cut, chain.dropout_gain, result)
    return result.reshape(-1, values.shape[-1])


@partial(compiled, fastmath={"contract"})
def _full_product(factors: Floats, matrix: Floats) -> Floats:
    """factors · matrix. Two rows and four of the matrix's at a time keep the multipliers busy."""
    rows, inner = factors.shape
    padded = np.zeros((rows + rows % 2, inner + 3), np.float32)
    _put(padded.reshape(1, *padded.shape), 0, factors.reshape(1, rows, inner))
    total = np.zeros((len(padded), matrix.shape[1]), np.float32)
    for row in range(0, rows, 2):
        upper, lower = total[row], total[row + 1]
        for k in range(0, inner, 4):
            a, b, c, d = k, min(k + 1, inner - 1), min(k + 2, inner - 1), min(k + 3, inner - 1)
            a0, b0, c0, d0 = (
                padded[row, k],
                padded[row, k + 1],
                padded[row, k + 2],
                padded[row, k + 3],
            )
            a1, b1 = padded[row + 1, k], padded[row + 1, k + 1]
            c1, d1 = padded[row + 1, k + 2], padded[row + 1, k + 3]
            for i in range(len(upper)):
                w, x, y, z = matrix[a, i], matrix[b, i], matrix[c, i], matrix[d, i]
                upper[i] = upper[i] + a0 * w + b0 * x + c0 * y + d0 * z
                lower[i] = lower[i] + a1 * w + b1 * x + c1 * y + d1 * z
    return total[:rows]
