"""For weights that 8 bits cannot hold: more processes and more synapses, for the same float network.

A few neurons with extreme voltages force a small scale on their whole layer, so they get a layer of
their own. A few large weights force a coarse step on all others, so each weight becomes a coarse
synapse, if it needs one, and a fine one.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from cqp_deploy.data.dataset import Split
from cqp_deploy.ir.channels import with_layer_divided
from cqp_deploy.ir.connections import INPUT, Connection
from cqp_deploy.ir.geometry import is_spatial
from cqp_deploy.ir.graph import aligned, outgoing
from cqp_deploy.ir.network import Layer, Network
from cqp_deploy.ir.numbers import WEIGHT, WEIGHT_EXPONENT, exponent_for
from cqp_deploy.ir.topology import Dialect, flush_steps
from cqp_deploy.passes.care import Care
from cqp_deploy.passes.quantize.calibrate import (
    Formats,
    LayerFormat,
    calibrate,
    thresholds_below,
)
from cqp_deploy.passes.quantize.ranges import calibration_samples
from cqp_deploy.simulation.scoring import recordings

_ORDINARY_SHARE = 0.95
_FLUSH_COST = 4  # a voltage that must be flushed needs this many times the range
_FINER_BITS = 7
_BUSY = 2.0  # spikes a step


@dataclass(frozen=True)
class _Usage:
    """The range that each neuron needs, and on what share of steps each source sends anything.

    `rates` has, for each source, the mean of what each of its neurons sends.
    """

    needs: list[Tensor]
    sending: dict[int, float]
    rates: dict[int, Tensor]


def refined(
    network: Network, train: Split, dialect: Dialect, care: Care
) -> tuple[Network, Formats]:
    train = calibration_samples(network, train)
    whole, usage = network, _usage(network, train)
    for index, needs in reversed(list(enumerate(usage.needs))):
        if not _can_divide(network, index):
            continue
        if needs.max() <= 2 * (ordinary := float(needs.quantile(_ORDINARY_SHARE))):
            continue
        # The few may lie far apart themselves.
        if (middle := math.sqrt(ordinary * float(needs.max()))) > 3 * ordinary:
            network = with_layer_divided(network, index, needs > middle, "extreme")
            needs = needs[needs <= middle]
        if (needs > ordinary).any():
            network = with_layer_divided(network, index, needs > ordinary, "strong")
    formats = calibrate(network, train, dialect, tight=True, rounding_proof=False, care=care)
    usage = usage if network is whole else _usage(network, train)
    pairs = [
        _in_two_parts(layer, form, formats, usage)
        for layer, form in zip(aligned(network.layers), formats.layers, strict=True)
    ]
    layers, forms = zip(*pairs, strict=True)
    return replace(network, layers=layers), replace(formats, layers=forms)


def _usage(network: Network, train: Split) -> _Usage:
    needs = [torch.zeros(layer.size) for layer in network.layers]
    sending = dict.fromkeys(range(INPUT, len(needs)), 0.0)
    rates = {source: torch.zeros(size) for source, size in enumerate(network.sizes, start=INPUT)}
    for recording in recordings(network, train):
        for index, recorded in enumerate(recording.layers):
            cost = _FLUSH_COST if flush_steps(network, index) else 1
            lowest, highest = recorded.voltage.amin(dim=(0, 1)), recorded.voltage.amax(dim=(0, 1))
            needs[index] = needs[index].maximum(cost * highest).maximum(-lowest)
        for source in sending:
            busy = recording.sent_by(source).amax(dim=2).mean()
            sending[source] += float(busy) * recording.samples / len(train)
            sent = recording.frames if source == INPUT else recording.layers[source].spikes
            rates[source] += sent.mean(dim=(0, 1)) * recording.samples / len(train)
    return _Usage(needs, sending, rates)


def _can_divide(network: Network, index: int) -> bool:
    layer = network.layers[index]
    connections = [*layer.incoming, *(c for _, c in outgoing(network.layers, index))]
    is_plain = not (is_spatial(layer.shape) or layer.is_recurrent or layer.chip_scale)
    return (
        is_plain
        and index < len(network.layers) - 1
        and all(c.pattern.all_to_all for c in connections)
    )


def _in_two_parts(
    layer: Layer, form: LayerFormat, formats: Formats, usage: _Usage
) -> tuple[Layer, LayerFormat]:
    is_whole = layer.chip_scale or form.threshold_shift or _is_exact(layer, form, formats)
    if is_whole or any(c.shared for c in layer.incoming):  # a kernel has no exponent
        return replace(layer, incoming=tuple(replace(c, wait=0) for c in layer.incoming)), form
    scale = thresholds_below(form.limit, layer.sends == "spike")[0]
    parts: list[tuple[Connection, int]] = []
    for connection in (replace(c, wait=0) for c in layer.incoming):
        gain = scale / formats.levels_of(connection)
        coarse = exponent_for(connection.weight * gain)
        fine = max(coarse - _FINER_BITS, WEIGHT_EXPONENT.low)
        if connection.fixed or fine == coarse:
            parts.append((connection, coarse))
            continue
        large = (connection.weight * gain / 2**fine).abs() > WEIGHT.high
        rough = WEIGHT.nearest(connection.weight * gain / 2**coarse) * large * (2**coarse / gain)
        parts.append((replace(connection, weight=connection.weight - rough), fine))
        parts.append((replace(connection, weight=rough), coarse))
    # Lava rounds each sum down, which on average loses up to half a unit.
    lost = sum(usage.sending[c.source] * max(0.0, 0.5 - 2.0**exponent) for c, exponent in parts)
    incoming, exponents = zip(*parts, strict=True)
    layer = _with_whole_bias(replace(layer, incoming=incoming), scale, lost, usage)
    return layer, LayerFormat(
        scale, exponents, form.limit, exact_bias=True, lost=lost, peaks=form.peaks
    )


def _is_exact(layer: Layer, form: LayerFormat, formats: Formats) -> bool:
    """Whether 8 bits hold its weights already, as they do ternary ones. Another scale would round them."""
    mantissas = (
        c.weight * (form.scale / formats.levels_of(c) / 2**exponent)
        for c, exponent in zip(layer.incoming, form.exponents, strict=True)
    )
    return all(((WEIGHT.nearest(x) - x).abs() < 1e-3).all() for x in mantissas)


def _with_whole_bias(layer: Layer, scale: float, lost: float, usage: _Usage) -> Layer:
    """A bias that comes through a synapse is whole units. The rest is spread over busy synapses."""
    first = layer.incoming[0]
    if first.fixed or is_spatial(layer.shape) or layer.neuron.kept_current is None:
        return layer
    units = scale * layer.bias + lost
    arriving = first.pattern.apply(first.present, usage.rates[first.source])
    rest = (units - units.round()) / scale * (arriving >= _BUSY) * bool(layer.bias.any())
    weight = first.weight + first.pattern.scaled(first.present, rest / arriving.clamp(min=_BUSY))
    incoming = (replace(first, weight=weight), *layer.incoming[1:])
    return replace(layer, incoming=incoming, bias=layer.bias - rest)
