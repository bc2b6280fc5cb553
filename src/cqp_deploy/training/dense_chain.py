"""The gradients of a plain chain of dense layers, without autograd, for threads that share a batch.

Autograd holds Python's lock for a third of a small network's time, so its threads keep putting
each other to sleep. Here one kernel call runs all layers.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import starmap

import numpy as np
import torch
from torch import Tensor

from cqp_deploy.ir.network import Layer
from cqp_deploy.ir.readout import Readout
from cqp_deploy.simulation import products
from cqp_deploy.simulation.dynamics import Surrogate, kernel_arguments
from cqp_deploy.simulation.kernels import Floats
from cqp_deploy.training import chain_kernels
from cqp_deploy.training.randomness import Randomness, dropout_terms

ROWS_A_BLOCK = 128


def is_dense_chain(layers: Sequence[Layer], readout: Readout) -> bool:
    def is_plain(index: int, layer: Layer) -> bool:
        first, *others = layer.incoming
        is_matrix = first.pattern.matrix(first.weight) is first.weight and not first.fixed
        is_direct = first.source == index - 1 and not (others or first.delay.longest)
        is_lif = not (layer.graded or layer.gate) and len(layer.bias) == layer.size
        is_small = not index or first.weight.numel() <= products.MOST_WEIGHTS
        return is_matrix and is_direct and is_lif and is_small

    # The kernels carry the gradient of the spikes or of the voltage, but not of both.
    reads_one = readout.source == ("spikes" if layers[-1].neurons.fires else "voltage")
    return reads_one and len(layers) > 1 and all(starmap(is_plain, enumerate(layers)))


@dataclass(frozen=True, eq=False)
class Passed:
    """A forward pass. `rows` has the input, a row for each frame of each sample."""

    chain: chain_kernels.Chain
    rows: Floats
    is_sparse: bool
    states: chain_kernels.States
    output: Floats


class DenseChain:
    """It shares its memory with the layers' weights, and so follows their updates."""

    def __init__(
        self, layers: Sequence[Layer], steps: int, surrogate: Surrogate, dropout: float
    ) -> None:
        self._sizes, self._steps, self._dropout = [x.size for x in layers], steps, dropout
        self._weights = [layer.incoming[0].weight for layer in layers]
        self._biases = [layer.bias for layer in layers]
        self._matrices = [values.detach().numpy() for values in self._weights]
        self._offsets = [values.detach().numpy() for values in self._biases]
        self._may_skip = products.suits_skipping(layers[0].incoming[0].pattern, self._weights[0])
        self._neurons = [kernel_arguments(layer.neurons, surrogate) for layer in layers]

    def forward(self, frames: Floats, random: Randomness) -> Passed:
        rows, samples = np.ascontiguousarray(frames).reshape(-1, frames.shape[-1]), frames.shape[1]
        is_sparse = self._may_skip and products.is_mostly_silent(rows)
        weights, bias = self._matrices[0].T, self._offsets[0]
        if is_sparse:
            current = products.sparse_product(rows, weights, bias)
        else:
            current = torch.addmm(*map(torch.from_numpy, (bias, rows, weights))).numpy()
        shapes = [(samples, self._steps * size) for size in self._sizes]
        states = chain_kernels.States(
            spikes=tuple(np.empty(shape, np.float32) for shape in shapes),
            voltage=tuple(np.empty(shape, np.float32) for shape in shapes),
            bits=tuple(random.pooled_bits(math.prod(s)).reshape(s) for s in shapes[:-1]),
        )
        chain, output = self._chain(), np.empty((self._steps, samples, self._sizes[-1]), np.float32)
        chain_kernels.forward(chain, current.reshape(len(frames), samples, -1), states, output)
        return Passed(chain, rows, is_sparse, states, output)

    def backward(self, passed: Passed, of_output: Floats) -> dict[Tensor, Tensor]:
        """The gradient of each weight and bias."""
        chain, samples = passed.chain, passed.output.shape[1]
        of_current = np.empty((len(passed.rows) // samples, samples, self._sizes[0]), np.float32)
        of_weights = tuple(np.zeros(x.shape, np.float32) for x in chain.by_source)
        of_biases = tuple(np.zeros(x.shape, np.float32) for x in chain.biases)
        chain_kernels.backward(chain, of_output, passed.states, of_current, of_weights, of_biases)
        of_current = of_current.reshape(-1, self._sizes[0])
        of_weights = (self._of_first_weights(passed, of_current), *of_weights)
        found = (
            *map(_laid_out_as, self._matrices, of_weights),
            of_current.sum(axis=0),
            *of_biases,
        )
        parameters = (*self._weights, *self._biases)
        return dict(zip(parameters, map(torch.from_numpy, found), strict=True))

    def _chain(self) -> chain_kernels.Chain:
        neurons, resets, surrogates = zip(*self._neurons, strict=True)
        cut, gain = dropout_terms(self._dropout)
        return chain_kernels.Chain(
            neurons,
            resets,
            surrogates,
            by_source=tuple(np.ascontiguousarray(matrix.T) for matrix in self._matrices[1:]),
            by_target=tuple(map(np.ascontiguousarray, self._matrices[1:])),
            biases=tuple(self._offsets[1:]),
            steps=self._steps,
            samples_a_block=max(1, ROWS_A_BLOCK // self._steps),
            dropout_cut=cut,
            dropout_gain=gain,
        )

    def _of_first_weights(self, passed: Passed, of_current: Floats) -> Floats:
        """Sources × targets."""
        if passed.is_sparse:
            total = np.zeros(self._matrices[0].shape[::-1], np.float32)
            products.add_transposed_product(passed.rows, of_current, total)
            return total
        rows, gradient = torch.from_numpy(passed.rows), torch.from_numpy(of_current)
        return (rows.T @ gradient).numpy() if self._may_skip else (gradient.T @ rows).numpy().T


def _laid_out_as(matrix: Floats, by_source: Floats) -> Floats:
    """Fused Adam reads a gradient in its parameter's memory order."""
    return np.asarray(by_source.T, order="C" if matrix.flags.c_contiguous else "F")
