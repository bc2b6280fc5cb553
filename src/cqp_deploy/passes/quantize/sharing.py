"""Share the bits among graded layers, by what each rounding does to the answer.

A kernel has no exponent, so finer weights make a layer's values larger, and a relay can scale them
down only so far. What one kernel gains, another must therefore give up. We measure the noise that
each rounding adds to the answer. One more bit quarters that noise, so the best scales can be
found without running the network again.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from cqp_deploy.data.dataset import Split
from cqp_deploy.ir.connections import INPUT
from cqp_deploy.ir.graph import aligned, outgoing
from cqp_deploy.ir.network import Layer, Network
from cqp_deploy.ir.numbers import WEIGHT, WEIGHT_EXPONENT, exponent_for
from cqp_deploy.passes.quantize.calibrate import LARGEST_MESSAGE, Formats, largest_value
from cqp_deploy.passes.quantize.compensate import Compensation
from cqp_deploy.passes.quantize.ranges import largest_scale
from cqp_deploy.passes.quantize.rounding import mantissas
from cqp_deploy.passes.scaling import scaling_relays
from cqp_deploy.simulation.float_model import run_layers
from cqp_deploy.simulation.workload import batch_size_for

_SAMPLES = 96
_WORTH_A_MOVE, _WORTH_A_TRIAL = 0.99, 0.8  # of the noise before

_Bits = dict[int, int]
"""For some layers, and the input, how many times their scale is doubled."""


@dataclass(frozen=True)
class _Rounding:
    """Of the weights from `source` to `target`; or, with no source, of the target's own values.

    It is as fine as can be once the target has gained `most` bits on the source. Beyond that, weights
    with an exponent stay as they are, and others clip. Under `least`, exact weights would be rounded.
    """

    source: int | None
    target: int
    noise: float
    most: float
    least: float = -math.inf
    has_exponent: bool = False
    spare: int = 0  # bits that the exponent can still give

    def noise_with(self, bits: _Bits) -> float:
        gained = bits.get(self.target, 0) + self.spare
        gained -= 0 if self.source is None else bits.get(self.source, 0)
        if gained < self.least or (gained > self.most and not self.has_exponent):
            return math.inf
        return float(self.noise / 4 ** min(gained, self.most))


class _Probe:
    """The float network's output on a few samples, and how far a change moves it."""

    def __init__(self, network: Network, calibration: Split) -> None:
        few = calibration.spread(min(_SAMPLES, batch_size_for(network.steps, network.sizes)))
        self.frames = torch.from_numpy(network.coding.frames(few.inputs, network.steps))
        self._network, self._generator = network, torch.Generator().manual_seed(0)
        self._exact = run_layers(
            network.layers, self.frames, network.steps, readout=network.readout
        )

    def uniform(self, size: int) -> Tensor:
        return torch.rand(size, generator=self._generator)

    def of_layer(self, index: int, layer: Layer) -> float:
        layers = [*self._network.layers[:index], layer, *self._network.layers[index + 1 :]]
        # A layer that pools currents needs those of the layer before it, so that one runs again.
        first = 0 if any(x.neuron.reads_currents for x in layers) else index
        return self._noise(layers, self.frames, first)

    def of_frames(self, frames: Tensor) -> float:
        return self._noise(list(self._network.layers), frames, 0)

    def _noise(self, layers: list[Layer], frames: Tensor, first: int) -> float:
        network, known = self._network, self._exact.layers[:first]
        run = run_layers(layers, frames, network.steps, readout=network.readout, known=known)
        return float((run.output - self._exact.output).cumsum(dim=0).square().mean())


@torch.no_grad()
def with_bits_shared(
    compensation: Compensation, formats: Formats, calibration: Split, keep_input: bool
) -> Formats | None:
    """None, unless other scales promise clearly less noise."""
    network = compensation.network
    probe = _Probe(network, calibration)
    values = [*_of_values(network, formats, probe)]
    if not keep_input:
        values[:0] = _of_input(network, formats, probe)
    movable = [rounding.target for rounding in values]
    roundings = [*values, *_of_weights(compensation, formats, probe)]

    def noise(bits: _Bits) -> float:
        return sum(rounding.noise_with(bits) for rounding in roundings)

    bits = dict.fromkeys(movable, 0)
    while movable and noise(moved := min(_moves(bits), key=noise)) < _WORTH_A_MOVE * noise(bits):
        bits = moved
    return _rescaled(network, formats, bits) if noise(bits) < _WORTH_A_TRIAL * noise({}) else None


def _moves(bits: _Bits) -> Iterator[_Bits]:
    """Neighbours move together, since only the weights at the two ends then change."""
    order = list(bits)
    for first in range(len(order)):
        for end in range(first + 1, len(order) + 1):
            for step in (1, -1):
                yield bits | {index: bits[index] + step for index in order[first:end]}


def _of_input(network: Network, formats: Formats, probe: _Probe) -> Iterator[_Rounding]:
    """An input that arrives unrounded keeps its levels."""
    readers = (network.layers[index] for index, _ in outgoing(network.layers, INPUT))
    if not (levels := formats.input_levels) or any(layer.chip_scale for layer in readers):
        return
    messages = probe.frames * levels
    if (messages - messages.round()).abs().max() > 1e-3:
        room = _bits_in(LARGEST_MESSAGE / (levels * formats.largest_input))
        yield _Rounding(None, INPUT, probe.of_frames(messages.round() / levels), room)


def _of_values(network: Network, formats: Formats, probe: _Probe) -> Iterator[_Rounding]:
    relays = scaling_relays(network.layers)
    for index, (layer, form) in enumerate(zip(network.layers, formats.layers, strict=True)):
        if layer.sends != "value" or layer.neuron.sends_counts or layer.chip_scale:
            continue
        limit = largest_scale(network, index, form.peaks, formats.dialect)
        if any(c.shared for _, c in outgoing(network.layers, index)):
            limit = min(limit, LARGEST_MESSAGE / largest_value(layer, form.peaks))
        # Lava rounds down. Only a scaling relay's source makes up for that, with its bias.
        is_centred = index in relays and bool(network.layers[relays[index]].bias.any())
        error = (probe.uniform(layer.size) - (0.5 if is_centred else 1)) / form.scale
        noise = probe.of_layer(index, replace(layer, bias=layer.neuron_bias + error))
        yield _Rounding(None, index, noise, _bits_in(limit / form.scale))


def _of_weights(compensation: Compensation, formats: Formats, probe: _Probe) -> Iterator[_Rounding]:
    for index, layer in enumerate(aligned(compensation.network.layers)):
        exponents = formats.layers[index].exponents
        for place, exact in enumerate(mantissas(layer, index, formats)):
            connection = layer.incoming[place]
            has_exponent = formats.dialect.has_exponent(connection)
            is_exact = _is_on_grid(exact)
            yield _Rounding(
                connection.source,
                index,
                0 if is_exact else probe.of_layer(index, compensation.one(index, place, formats)),
                most=_bits_in(WEIGHT.high / (float(exact.abs().max()) or 1.0)),
                least=-sum(_is_on_grid(exact / 2**n) for n in range(1, 8))
                if is_exact
                else -math.inf,
                has_exponent=has_exponent,
                spare=exponents[place] - WEIGHT_EXPONENT.low if has_exponent else 0,
            )


def _is_on_grid(mantissas: Tensor) -> bool:
    return bool((WEIGHT.nearest(mantissas) - mantissas).abs().max() < 1e-3)


def _bits_in(ratio: float) -> int:
    """Never fewer than 0: the scales that we start from are allowed."""
    return max(0, math.floor(math.log2(ratio) + 1e-6))


def _rescaled(network: Network, formats: Formats, bits: _Bits) -> Formats:
    levels = formats.input_levels and formats.input_levels * 2.0 ** bits.get(INPUT, 0)
    forms = [
        replace(form, scale=form.scale * 2.0 ** bits[n], levels=form.levels * 2.0 ** bits[n])
        if bits.get(n)
        else form
        for n, form in enumerate(formats.layers)
    ]
    moved = replace(formats, input_levels=levels, layers=tuple(forms))
    for index, layer in enumerate(aligned(network.layers)):
        gain, before = forms[index].scale * layer.neuron.sum_gain, forms[index].exponents
        exponents = (
            exponent_for(c.weight * gain / moved.levels_of(c))
            if formats.dialect.has_exponent(c) and bits.get(index, 0) != bits.get(c.source, 0)
            else exponent
            for c, exponent in zip(layer.incoming, before, strict=True)
        )
        forms[index] = replace(forms[index], exponents=tuple(exponents))
    return replace(moved, layers=tuple(forms))
