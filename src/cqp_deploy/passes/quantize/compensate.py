"""Round a kernel one tap after another, and let the taps that are left make up for each error.

A graded kernel has no exponent, and so often only five or six bits. But neighbouring values are
alike, so one weight can stand in for another. This is the method of Frantar et al. 2023 (GPTQ).
"""

from dataclasses import replace

import torch
from torch import Tensor

from cqp_deploy.data.dataset import Split
from cqp_deploy.ir.connections import INPUT, Connection
from cqp_deploy.ir.graph import aligned
from cqp_deploy.ir.network import Layer, Network
from cqp_deploy.ir.numbers import WEIGHT
from cqp_deploy.passes.quantize.calibrate import Formats
from cqp_deploy.passes.scaling import scaling_relays
from cqp_deploy.simulation.scoring import recordings

_SAMPLES = 256
_MOST_TAPS = 5000  # their covariance has the square of this many values
_BLOCK = 64  # taps whose errors reach all later ones in one product
_DAMPING = 0.01  # of the mean variance, so that taps which the samples hardly used stay near


class _Moments:
    """Of the values that a kernel's taps read, for each of its groups."""

    def __init__(self) -> None:
        self._count, self._sums, self._products = 0, torch.zeros(()), torch.zeros(())

    def add(self, taps: Tensor) -> None:
        self._count += taps.shape[2]
        self._sums = self._sums + taps.sum(dim=2, keepdim=True).double()
        self._products = (taps @ taps.mT).double().add_(self._products)

    @property
    def mean(self) -> Tensor:
        return self._sums / self._count

    def second(self, centred: bool) -> Tensor:
        return self._products / self._count - centred * (self.mean @ self.mean.mT)


def compensated(network: Network, formats: Formats, calibration: Split) -> Network | None:
    """The network with the kernels of its graded layers on the chip's grid. None if it has none."""
    moments = {
        (index, place): _Moments()
        for index, layer in enumerate(aligned(network.layers))
        for place, c in enumerate(layer.incoming)
        if layer.sends == "value" and c.shared and not c.fixed and c.weight[0].numel() <= _MOST_TAPS
    }
    if not moments:
        return None
    for recording in recordings(network, calibration.spread(_SAMPLES)):
        for (index, place), found in moments.items():
            connection = network.layers[index].incoming[place]
            source = connection.source
            sent = recording.frames if source == INPUT else recording.layers[source].spikes
            for few in sent.flatten(0, 1).split(8):  # the taps are many times the size of the image
                found.add(connection.pattern.taps(few))
    layers = list(network.layers)
    for index, place in list(moments):
        found = moments.pop((index, place))
        unit = formats.levels_of(layers[index].incoming[place]) / formats.layers[index].scale
        layers[index] = _with_kernel_rounded(layers[index], place, unit, found)
    for relay, source in scaling_relays(network.layers).items():
        if layers[source].bias.any():  # Lava rounds down, and half a level more makes that nearest
            half = 0.5 / formats.layers[relay].levels
            layers[source] = replace(layers[source], bias=layers[source].bias + half)
    return replace(network, layers=tuple(layers))


def _with_kernel_rounded(layer: Layer, place: int, unit: float, moments: _Moments) -> Layer:
    """`unit` is the weight that a mantissa of 1 stands for. A bias takes up the mean error."""
    kernel: Connection = layer.incoming[place]
    has_bias = bool(layer.bias.any()) and len(layer.bias) == layer.channels
    covariance = moments.second(centred=has_bias)
    exact = kernel.weight.detach().double().view(len(covariance), -1, covariance.shape[1])
    rounded = unit * _rounded_in_turn(exact / unit, covariance)
    bias = layer.bias + ((exact - rounded) @ moments.mean).flatten() if has_bias else layer.bias
    incoming = list(layer.incoming)
    incoming[place] = replace(kernel, weight=rounded.float().view(kernel.weight.shape))
    return replace(layer, incoming=tuple(incoming), bias=bias.float())


def _rounded_in_turn(mantissas: Tensor, covariance: Tensor) -> Tensor:
    """`mantissas` is groups × channels × taps. Those that are 0 stay 0: they may have been pruned."""
    damping = _DAMPING * covariance.diagonal(dim1=1, dim2=2).mean(dim=1) + 1e-12
    damped = covariance + damping[:, None, None] * torch.eye(covariance.shape[1])
    shares = torch.linalg.cholesky(torch.linalg.inv(damped), upper=True)
    found, present = mantissas.clone(), mantissas != 0
    for start in range(0, found.shape[2], _BLOCK):
        end, errors = min(start + _BLOCK, found.shape[2]), []
        for tap in range(start, end):
            nearest = WEIGHT.nearest(found[..., tap]) * present[..., tap]
            errors.append((found[..., tap] - nearest) / shares[:, None, tap, tap])
            found[..., tap:end] -= errors[-1][..., None] * shares[:, None, tap, tap:end]
            found[..., tap] = nearest
        found[..., end:] -= torch.stack(errors, dim=2) @ shares[:, start:end, end:]
    return found
