"""A chain of dense layers from its first layer's current on, a few samples at a time.

Those few go through all layers before the next do, so their values stay in the cache. A layer's
`spikes`, `voltage` and dropout `bits` have a row for each sample, but within a block of rows the
steps come first.
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cqp_deploy.simulation.kernels import Floats, drop, float_backward, float_forward
from cqp_deploy.simulation.products import add_transposed_product, sparse_product
from cqp_deploy.support.compiling import compiled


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


class States(NamedTuple):
    spikes: tuple[Floats, ...]
    voltage: tuple[Floats, ...]
    bits: tuple[NDArray[np.int16], ...]


@compiled
def forward(chain: Chain, current: Floats, states: States, output: Floats) -> None:
    """Fill `states`, and `output` with the last layer's spikes; or its voltage, if it has none."""
    no_recurrence = np.zeros((0, 0), np.float32)
    for start in range(0, current.shape[1], chain.samples_a_block):
        stop = min(start + chain.samples_a_block, current.shape[1])
        arriving = current[:, start:stop].copy()
        for n in range(len(chain.neurons)):
            fired = _block(states.spikes[n], start, stop, chain.steps)
            level = _block(states.voltage[n], start, stop, chain.steps)
            float_forward(arriving, no_recurrence, chain.neurons[n], chain.resets[n], fired, level)
            if n < len(chain.biases):
                sent = _thinned(chain, fired, states.bits[n][start:stop])
                sums = sparse_product(sent, chain.by_source[n], chain.biases[n])
                arriving = sums.reshape(chain.steps, stop - start, -1)
            else:
                _put(output, start, fired if chain.surrogates[n] >= 0 else level)


@compiled
def backward(
    chain: Chain,
    of_output: Floats,
    states: States,
    of_current: Floats,
    of_weights: tuple[Floats, ...],
    of_biases: tuple[Floats, ...],
) -> None:
    """From the output's gradient: fill the first current's, and add to those of the parameters."""
    no_recurrence = np.zeros((0, 0), np.float32)
    for start in range(0, of_output.shape[1], chain.samples_a_block):
        stop = min(start + chain.samples_a_block, of_output.shape[1])
        direct = of_output[:, start:stop].copy()
        for n in range(len(chain.neurons) - 1, -1, -1):
            fired = _block(states.spikes[n], start, stop, chain.steps)
            level = _block(states.voltage[n], start, stop, chain.steps)
            found = np.empty((chain.steps if n else len(of_current), *fired.shape[1:]), np.float32)
            neurons, reset, surrogate = chain.neurons[n], chain.resets[n], chain.surrogates[n]
            float_backward(direct, fired, level, no_recurrence, neurons, reset, surrogate, found)
            if n == 0:
                _put(of_current, start, found)
                continue
            rows, bits = found.reshape(-1, found.shape[2]), states.bits[n - 1][start:stop]
            sent = _thinned(chain, _block(states.spikes[n - 1], start, stop, chain.steps), bits)
            add_transposed_product(sent, rows, of_weights[n - 1])
            _add_up(rows, of_biases[n - 1])
            of_sent = _full_product(rows, chain.by_target[n - 1])
            direct = _thinned(chain, of_sent, bits).reshape(chain.steps, stop - start, -1)


@compiled
def _block(values: Floats, start: int, stop: int, steps: int) -> Floats:
    return values[start:stop].reshape(steps, stop - start, -1)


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
