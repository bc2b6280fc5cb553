"""Round a float network into the formats that calibration chose. The input is left untouched."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from cqp_deploy.data.dataset import Split
from cqp_deploy.ir.chip import ChipLayer, ChipNetwork, is_cleared_by_host
from cqp_deploy.ir.connections import PULSE_STEPS, Connection
from cqp_deploy.ir.graph import depths
from cqp_deploy.ir.network import Layer, Network
from cqp_deploy.ir.neurons.base import Lowering
from cqp_deploy.ir.neurons.running import Activity
from cqp_deploy.ir.numbers import STATE_UNIT, WEIGHT, WHOLE_EXPONENT, exponent_for
from cqp_deploy.ir.topology import Dialect, chip_wiring, extra_roles, padding_needed
from cqp_deploy.passes.quantize.calibrate import Formats, LayerFormat, calibrate
from cqp_deploy.passes.quantize.ranges import calibration_samples, flush_strength, holds_input


def rounded(network: Network, calibration: Split, dialect: Dialect) -> ChipNetwork:
    """With no tuning, and no remedy for what rounding loses."""
    return to_chip(network, calibrate(network, calibration, dialect))


def estimated(network: Network, calibration: Split, dialect: Dialect) -> ChipNetwork:
    """`rounded`, to count its cores. A large network takes a quarter of the samples for that."""
    return rounded(network, calibration_samples(network, calibration, passes=4), dialect)


def to_chip(
    network: Network, formats: Formats, layers: Sequence[Layer] | None = None
) -> ChipNetwork:
    """`layers` stand in for the network's own while they are being trained."""
    layers = layers or network.layers
    lowered = tuple(_chip_layer(network, n, layer, formats) for n, layer in enumerate(layers))
    lowered = tuple(_negatable(layer, lowered) for layer in lowered)
    padding = padding_needed(network)
    if not formats.dialect.flushes:  # spikes must then run out through every delay
        padding = max(padding, sum(c.delay.longest for x in layers for c in x.incoming))
    period = formats.dialect.period(network.steps + padding)
    if is_cleared_by_host(lowered):
        period = network.steps + depths(layers)[-1]
    readout = network.chosen_readout
    if readout and (readout.gain or readout.has_units):
        readout = readout.scaled(torch.tensor(1 / (STATE_UNIT * lowered[-1].scale)))
    return ChipNetwork(
        network.coding,
        network.steps,
        lowered,
        network.history,
        readout,
        input_levels=formats.input_levels,
        period=network.steps if network.stream else period,
        missing_frames=network.missing_frames,
    )


def mantissas(layer: Layer, index: int, formats: Formats) -> list[Tensor]:
    """Each connection's weights in units of the chip's mantissa, before rounding and clipping."""
    form = formats.layers[index]
    scale = form.scale * layer.neuron.sum_gain
    return [
        c.weight.detach().cpu() * (scale / formats.levels_of(c) / 2**exponent)
        for c, exponent in zip(layer.incoming, form.exponents, strict=True)
    ]


def with_rounded_weights(layer: Layer, index: int, formats: Formats) -> Layer:
    """In floats, with the values that the chip's weights stand for."""
    incoming = (
        replace(c, weight=(c.weight * WEIGHT.nearest(exact) / exact).nan_to_num())
        for c, exact in zip(layer.incoming, mantissas(layer, index, formats), strict=True)
    )
    return replace(layer, incoming=tuple(incoming))


def in_float_units(done: Activity, form: LayerFormat, steps: int) -> Activity:
    """What a layer did on the chip, on the steps that count."""
    spikes, voltage = done.spikes[:steps], done.voltage[:steps]
    spikes = spikes.float() if form.levels == 1 else spikes / form.levels
    return Activity(spikes, voltage / (STATE_UNIT * form.scale), is_binary=done.is_binary)


def _chip_layer(network: Network, index: int, layer: Layer, formats: Formats) -> ChipLayer:
    form, dialect = formats.layers[index], formats.dialect
    bias = layer.neuron_bias.detach().cpu() + form.lost / form.scale
    incoming = [
        replace(connection, weight=WEIGHT.nearest(values), exponent=exponent)
        for connection, values, exponent in zip(
            layer.incoming, mantissas(layer, index, formats), form.exponents, strict=True
        )
    ]
    holds = holds_input(network, layer)
    lowering = Lowering(
        bias, form.scale, holds, dialect.bias_exponent, form.threshold_shift, form.peaks
    )
    neuron, weights = layer.neuron.lower(lowering)
    for role in extra_roles(network, index):
        wiring = chip_wiring(layer, index, role)
        if role != "flush" and (role in PULSE_STEPS or (role == "bias" and form.exact_bias)):
            incoming += _holding_exactly(wiring, weights[role].round())
        elif role != "flush":
            incoming.append(_holding(wiring, weights[role]))
        elif dialect.flushes:
            strength = torch.full_like(bias, flush_strength(network, index))
            incoming.append(_holding(wiring, -strength))
    return ChipLayer(layer.name, layer.shape, tuple(incoming), neuron, form.scale)


def _negatable(layer: ChipLayer, layers: Sequence[ChipLayer]) -> ChipLayer:
    """A part that sends with a sign of −1 needs the weights negated, and the chip has no +256."""
    negated = [c for c in layer.incoming if c.source >= 0 and -1 in layers[c.source].neuron.signs]
    incoming = (
        replace(c, weight=c.weight.clamp(min=-WEIGHT.high)) if c in negated else c
        for c in layer.incoming
    )
    return replace(layer, incoming=tuple(incoming)) if negated else layer


def _holding(wiring: Connection, values: Tensor) -> Connection:
    # Each neuron has one such synapse, so a fraction in it would only be rounded away.
    exponent = exponent_for(values, WHOLE_EXPONENT)
    weight = WEIGHT.nearest(values / 2**exponent).view(wiring.weight.shape)
    return replace(wiring, weight=weight, exponent=exponent)


def _holding_exactly(wiring: Connection, whole: Tensor) -> list[Connection]:
    coarse = _holding(wiring, whole)
    rest = whole - coarse.weight.flatten() * 2.0**coarse.exponent
    if coarse.exponent == WHOLE_EXPONENT.high and rest.abs().max() > WEIGHT.high:
        return [coarse, *_holding_exactly(wiring, rest)]  # it is too large for one synapse
    return [coarse, _holding(wiring, rest)] if rest.any() else [coarse]
