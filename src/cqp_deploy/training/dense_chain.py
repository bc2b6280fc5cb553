"""The gradients of a plain chain of dense layers, without autograd, for threads that share a batch.

Autograd holds Python's lock for a third of a small network's time, so its threads keep putting
each other to sleep. These passes go from one kernel straight to the next.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from cqp_deploy.ir.network import Layer
from cqp_deploy.ir.readout import Readout
from cqp_deploy.simulation import kernels, products
from cqp_deploy.simulation.dynamics import NO_RECURRENCE, Surrogate, kernel_arguments
from cqp_deploy.simulation.kernels import Floats
from cqp_deploy.training.randomness import Randomness, dropped


def is_dense_chain(layers: Sequence[Layer], readout: Readout) -> bool:
    def is_plain(index: int, layer: Layer) -> bool:
        first, *others = layer.incoming
        is_matrix = first.pattern.matrix(first.weight) is first.weight and not first.fixed
        is_direct = first.source == index - 1 and not (others or first.delay.longest)
        is_lif = not (layer.graded or layer.gate) and len(layer.bias) == layer.size
        return is_matrix and is_direct and is_lif

    # The kernels carry the gradient of the spikes or of the voltage, but not of both.
    reads_one = readout.source == ("spikes" if layers[-1].neurons.fires else "voltage")
    return reads_one and all(is_plain(index, layer) for index, layer in enumerate(layers))


@dataclass(frozen=True, eq=False)
class Passed:
    """What the backward pass needs of one layer. `rows` is its input, after the dropout of `bits`."""

    rows: Floats
    bits: NDArray[np.int16] | None
    is_sparse: bool
    spikes: Floats
    voltage: Floats


class DenseChain:
    """It shares its memory with the layers' weights, and so follows their updates."""

    def __init__(
        self, layers: Sequence[Layer], steps: int, surrogate: Surrogate, dropout: float
    ) -> None:
        self._layers = [_DenseLayer(layer, steps, surrogate) for layer in layers]
        self._dropout = dropout

    def forward(self, frames: Floats, random: Randomness) -> list[Passed]:
        passed = [self._layers[0].forward(frames, None)]
        for layer in self._layers[1:]:
            signal = passed[-1].spikes
            bits = random.pooled_bits(signal.size) if self._dropout else None
            passed.append(layer.forward(self._thinned(signal, bits), bits))
        return passed

    def backward(self, passed: list[Passed], gradient: Floats) -> dict[Tensor, Tensor]:
        """From the gradient of the last layer's output to that of each weight and bias."""
        found: dict[Tensor, Tensor] = {}
        for layer, each in reversed(list(zip(self._layers, passed, strict=True))):
            of_current = layer.of_current(each, gradient)
            found |= layer.of_parameters(each, of_current)
            if layer is not self._layers[0]:
                gradient = self._thinned(layer.of_input(of_current), each.bits)
        return found

    def _thinned(self, values: Floats, bits: NDArray[np.int16] | None) -> Floats:
        return values if bits is None else dropped(values, bits, self._dropout)


class _DenseLayer:
    def __init__(self, layer: Layer, steps: int, surrogate: Surrogate) -> None:
        (connection,) = layer.incoming
        self._weight, self._bias, self._steps = connection.weight, layer.bias, steps
        self._matrix, self._offsets = self._weight.detach(), self._bias.detach()
        self._by_source = self._matrix.T
        self._may_skip = products.suits_skipping(connection.pattern, self._weight)
        self._neurons, self._reset, self._surrogate = kernel_arguments(layer.neurons, surrogate)

    def forward(self, signal: Floats, bits: NDArray[np.int16] | None) -> Passed:
        rows = np.ascontiguousarray(signal).reshape(-1, signal.shape[-1])
        is_sparse = self._may_skip and products.is_mostly_silent(rows)
        if is_sparse:
            current = products.sparse_product(rows, self._by_source.numpy(), self._offsets.numpy())
        else:
            current = torch.addmm(self._offsets, torch.from_numpy(rows), self._by_source).numpy()
        current = current.reshape(*signal.shape[:-1], -1)
        spikes, voltage = np.empty((2, self._steps, *current.shape[1:]), np.float32)
        kernels.float_forward(current, NO_RECURRENCE, self._neurons, self._reset, spikes, voltage)
        if self._surrogate < 0:
            spikes[:] = 0
        return Passed(rows, bits, is_sparse, spikes, voltage)

    def of_current(self, passed: Passed, gradient: Floats) -> Floats:
        """A row for each row of the input."""
        _, samples, size = shape = passed.spikes.shape
        found = np.empty((len(passed.rows) // samples, samples, size), np.float32)
        kernels.float_backward(
            np.ascontiguousarray(gradient).reshape(shape),
            passed.spikes,
            passed.voltage,
            NO_RECURRENCE,
            self._neurons,
            self._reset,
            self._surrogate,
            found,
        )
        return found.reshape(-1, size)

    def of_parameters(self, passed: Passed, of_current: Floats) -> dict[Tensor, Tensor]:
        """The weights' gradient has their memory order, in which fused Adam reads it."""
        rows, gradient = torch.from_numpy(passed.rows), torch.from_numpy(of_current)
        if passed.is_sparse:
            weight = torch.from_numpy(products.sparse_transposed_product(passed.rows, of_current).T)
        else:
            weight = (rows.T @ gradient).T if self._may_skip else gradient.T @ rows
        return {self._weight: weight, self._bias: gradient.sum(dim=0)}

    def of_input(self, of_current: Floats) -> Floats:
        return (torch.from_numpy(of_current) @ self._matrix).numpy()
