"""Round a kernel one tap after another, and let the taps that are left make up for each error.

A graded kernel has no exponent, and so often only five or six bits. But neighbouring values are
alike, so one weight can stand in for another. This is the method of Frantar et al. 2023 (GPTQ).
"""

from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from cqp_deploy.data.dataset import Split
from cqp_deploy.ir.connections import INPUT
from cqp_deploy.ir.graph import aligned
from cqp_deploy.ir.network import Layer, Network
from cqp_deploy.ir.numbers import WEIGHT
from cqp_deploy.passes.quantize.calibrate import Formats
from cqp_deploy.passes.quantize.rounding import with_rounded_weights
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


@dataclass(frozen=True, eq=False)
class _Kernel:
    """`shares` says how much of a tap's error each later tap takes on. If the layer has a bias, that
    takes on the mean error, by the taps' `mean`.
    """

    weight: Tensor
    shares: Tensor
    mean: Tensor | None
    _by_unit: dict[float, Tensor] = field(default_factory=dict)

    @classmethod
    def of(cls, layer: Layer, place: int, moments: _Moments) -> "_Kernel":
        has_bias = bool(layer.bias.any()) and len(layer.bias) == layer.channels
        covariance = moments.second(centred=has_bias)
        variances = covariance.diagonal(dim1=1, dim2=2)
        variances += _DAMPING * variances.mean(dim=1, keepdim=True) + 1e-12
        shares = torch.linalg.cholesky(torch.linalg.inv(covariance), upper=True).float()
        weight = layer.incoming[place].weight.detach().reshape(len(shares), -1, shares.shape[1])
        return cls(weight, shares, moments.mean.float() if has_bias else None)

    def rounded_in(self, layer: Layer, place: int, unit: float) -> Layer:
        """`unit` is the weight that a mantissa of 1 stands for."""
        if unit not in self._by_unit:
            self._by_unit[unit] = unit * _rounded_in_turn(self.weight / unit, self.shares)
        rounded, incoming, bias = self._by_unit[unit], list(layer.incoming), layer.bias
        incoming[place] = replace(
            incoming[place], weight=rounded.view(incoming[place].weight.shape)
        )
        if self.mean is not None:
            bias = bias + ((self.weight - rounded) @ self.mean).flatten()
        return replace(layer, incoming=tuple(incoming), bias=bias)


class Compensation:
    """Rounds the kernels of a network's graded layers, for any formats."""

    def __init__(self, network: Network, calibration: Split) -> None:
        self.network = network
        moments = {
            (index, place): _Moments()
            for index, layer in enumerate(aligned(network.layers))
            for place, c in enumerate(layer.incoming)
            if layer.sends == "value" and c.shared and not c.fixed
            if c.weight[0].numel() <= _MOST_TAPS
        }
        for recording in recordings(network, calibration.spread(_SAMPLES)) if moments else ():
            for (index, place), found in moments.items():
                connection = network.layers[index].incoming[place]
                source = connection.source
                sent = recording.frames if source == INPUT else recording.layers[source].spikes
                for few in sent.flatten(0, 1).split(8):  # taps are many times the size of the image
                    found.add(connection.pattern.taps(few))
        self._kernels = {
            (index, place): _Kernel.of(network.layers[index], place, moments.pop((index, place)))
            for index, place in list(moments)
        }

    def __bool__(self) -> bool:
        return bool(self._kernels)

    def one(self, index: int, place: int, formats: Formats) -> Layer:
        """A layer with one of its connections on the chip's grid, a kernel or not."""
        return self._rounded(self.network.layers[index], index, place, formats)

    def whole(self, formats: Formats) -> Network:
        """The network with those kernels on the chip's grid."""
        layers = list(self.network.layers)
        for index, place in self._kernels:
            layers[index] = self._rounded(layers[index], index, place, formats)
        for relay, source in scaling_relays(self.network.layers).items():
            if layers[source].bias.any():  # Lava rounds down: half a level more makes that nearest
                half = 0.5 / formats.layers[relay].levels
                layers[source] = replace(layers[source], bias=layers[source].bias + half)
        return replace(self.network, layers=tuple(layers))

    def _rounded(self, layer: Layer, index: int, place: int, formats: Formats) -> Layer:
        if kernel := self._kernels.get((index, place)):
            unit = formats.levels_of(layer.incoming[place]) / formats.layers[index].scale
            return kernel.rounded_in(layer, place, unit)
        incoming = list(layer.incoming)
        incoming[place] = with_rounded_weights(layer, index, formats).incoming[place]
        return replace(layer, incoming=tuple(incoming))


def _rounded_in_turn(mantissas: Tensor, shares: Tensor) -> Tensor:
    """`mantissas` is groups × channels × taps. Those that are 0 stay 0: they may have been pruned."""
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
