"""The gradients of a plain chain of dense layers, without autograd, for threads that share a batch.

Autograd holds Python's lock for a third of a small network's time, so its threads keep putting
each other to sleep. Here one kernel call runs all layers and the loss, forward and back.
"""

import math
from collections.abc import Sequence
from itertools import starmap

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from cqp_deploy.ir.network import Layer, Network
from cqp_deploy.ir.neurons.base import Surrogate
from cqp_deploy.ir.neurons.kernels import Floats
from cqp_deploy.ir.readout import Readout
from cqp_deploy.simulation import products
from cqp_deploy.training import chain_kernels
from cqp_deploy.training.randomness import Randomness, dropout_terms
from cqp_deploy.training.schedule import Schedule

ROWS_A_BLOCK = 128


def is_dense_chain(layers: Sequence[Layer], readout: Readout) -> bool:
    def is_plain(index: int, layer: Layer) -> bool:
        first, *others = layer.incoming
        is_matrix = first.pattern.matrix(first.weight) is first.weight and not first.fixed
        is_direct = first.source == index - 1 and not (others or first.delay.longest)
        is_fused = bool(layer.neuron.kernel_arguments("atan")) and len(layer.bias) == layer.size
        is_small = not index or first.weight.numel() <= products.MOST_WEIGHTS
        return is_matrix and is_direct and is_fused and is_small

    # The kernels carry the gradient of the spikes or of the voltage, but not of both.
    reads_one = readout.source == Readout.usual(layers[-1]).source
    is_summed = readout.over_time in ("sum", "mean") and not (readout.mixing or readout.regression)
    has_classes = reads_one and is_summed and layers[-1].size > 1
    return has_classes and len(layers) > 1 and all(starmap(is_plain, enumerate(layers)))


class DenseChain:
    """It shares its memory with the layers' weights, and so follows their updates."""

    def __init__(self, network: Network, schedule: Schedule, surrogate: Surrogate) -> None:
        layers, self._sizes = network.layers, network.sizes[1:]
        self._steps, self._dropout = network.steps, schedule.dropout
        self._logits = _gain_and_offset(network, schedule.logit_range)
        self._weights = [layer.incoming[0].weight for layer in layers]
        self._biases = [layer.bias for layer in layers]
        self._matrices = [values.detach().numpy() for values in self._weights]
        self._offsets = [values.detach().numpy() for values in self._biases]
        self._may_skip = products.suits_skipping(layers[0].incoming[0].pattern, self._weights[0])
        self._neurons = [layer.neuron.kernel_arguments(surrogate) or () for layer in layers]

    def gradients(
        self, frames: Floats, labels: NDArray[np.int64], shares: Floats, random: Randomness
    ) -> dict[Tensor, Tensor]:
        """Of each weight and bias. `shares` say how much each sample counts in the loss."""
        rows, samples = np.ascontiguousarray(frames).reshape(-1, frames.shape[-1]), frames.shape[1]
        is_sparse = self._may_skip and products.is_mostly_silent(rows)
        current = self._first_current(rows, is_sparse).reshape(len(frames), samples, -1)
        shapes = [(samples, self._steps * size) for size in self._sizes[:-1]]
        bits = tuple(random.pooled_bits(math.prod(shape)).reshape(shape) for shape in shapes)
        chain, loss = self._chain(), chain_kernels.CrossEntropy(*self._logits, labels, shares)
        of_current = np.empty_like(current)
        of_weights = tuple(np.zeros(x.shape, np.float32) for x in chain.by_source)
        of_biases = tuple(np.zeros(x.shape, np.float32) for x in chain.biases)
        chain_kernels.find_gradients(chain, current, bits, loss, of_current, of_weights, of_biases)
        by_row = of_current.reshape(-1, self._sizes[0])
        of_weights = (self._of_first_weights(rows, is_sparse, by_row), *of_weights)
        found = (
            *map(_laid_out_as, self._matrices, of_weights),
            by_row.sum(axis=0),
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

    def _first_current(self, rows: Floats, is_sparse: bool) -> Floats:
        weights, bias = self._matrices[0].T, self._offsets[0]
        if is_sparse:
            return products.sparse_product(rows, weights, bias)
        return torch.addmm(*map(torch.from_numpy, (bias, rows, weights))).numpy()

    def _of_first_weights(self, rows: Floats, is_sparse: bool, of_current: Floats) -> Floats:
        """Sources × targets."""
        if is_sparse:
            total = np.zeros(self._matrices[0].shape[::-1], np.float32)
            products.add_transposed_product(rows, of_current, total)
            return total
        sent, gradient = torch.from_numpy(rows), torch.from_numpy(of_current)
        return (sent.T @ gradient).numpy() if self._may_skip else (gradient.T @ sent).numpy().T


def _gain_and_offset(network: Network, logit_range: float | None) -> tuple[Floats, Floats]:
    """Of the logits: from the readout's answers to silence, and to a 1 on one step."""
    trace = torch.zeros(network.steps, 2, network.sizes[-1], dtype=torch.float64)
    trace[0, 1] = 1
    silent, once = network.readout.logits(network.readout.scores(trace), trace, logit_range)
    return (once - silent).float().numpy(), silent.float().numpy()


def _laid_out_as(matrix: Floats, by_source: Floats) -> Floats:
    """Fused Adam reads a gradient in its parameter's memory order."""
    return np.asarray(by_source.T, order="C" if matrix.flags.c_contiguous else "F")
