"""Round a float network into the formats that calibration chose. The input is left untouched."""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from cqp_deploy.ir.chip import (
    BIAS,
    BIAS_EXPONENT,
    DECAY,
    DECAY_UNITY,
    STATE_UNIT,
    THRESHOLD,
    WEIGHT,
    WHOLE_EXPONENT,
    ChipLayer,
    ChipNetwork,
)
from cqp_deploy.ir.connections import Connection, Role
from cqp_deploy.ir.graph import depths, period_for
from cqp_deploy.ir.network import Layer, Network
from cqp_deploy.ir.neurons import Neurons
from cqp_deploy.ir.topology import chip_wiring, extra_roles, padding_needed
from cqp_deploy.passes.quantize.formats import Formats, exponent_for
from cqp_deploy.passes.quantize.ranges import NETX_BIAS_EXPONENT, flush_strength, holds_input
from cqp_deploy.passes.quantize.sigma_delta import sigma_delta_layer


def to_chip(
    network: Network, formats: Formats, layers: Sequence[Layer] | None = None
) -> ChipNetwork:
    """`layers` stand in for the network's own while they are being trained."""
    layers = layers or network.layers
    rounded = tuple(_chip_layer(network, n, layer, formats) for n, layer in enumerate(layers))
    padding = padding_needed(network)
    if formats.netx:  # nothing silences a layer there, so spikes must run out through every delay
        padding = max(padding, sum(c.delay.longest for x in layers for c in x.incoming))
    period = period_for(network.steps, padding)
    if network.is_sigma_delta:
        period = network.steps + depths(layers)[-1]
    readout = network.chosen_readout
    if readout and (readout.gain or readout.has_units):
        readout = readout.scaled(torch.tensor(1 / (STATE_UNIT * rounded[-1].scale)))
    return ChipNetwork(
        network.coding,
        formats.input_levels,
        network.steps,
        period,
        rounded,
        network.history,
        readout,
    )


def mantissas(layer: Layer, index: int, formats: Formats) -> list[Tensor]:
    """Each connection's weights in units of the chip's mantissa, before rounding and clipping."""
    form = formats.layers[index]
    return [
        c.weight.detach().cpu() * (form.scale * form.sum_gain / formats.levels_of(c) / 2**exponent)
        for c, exponent in zip(layer.incoming, form.exponents, strict=True)
    ]


def _chip_layer(network: Network, index: int, layer: Layer, formats: Formats) -> ChipLayer:
    form, neurons, bias = formats.layers[index], layer.neurons, layer.neuron_bias.detach().cpu()
    if network.is_sigma_delta:
        return sigma_delta_layer(layer, form, mantissas(layer, index, formats))
    bias = bias + form.lost / form.scale
    incoming = [
        replace(connection, weight=WEIGHT.nearest(values), exponent=exponent)
        for connection, values, exponent in zip(
            layer.incoming, mantissas(layer, index, formats), form.exponents, strict=True
        )
    ]
    if neurons.membrane_in_current:
        into_current, into_voltage = bias + neurons.drive, torch.zeros_like(bias)
    else:
        into_current = bias if neurons.current_based or layer.graded else torch.zeros_like(bias)
        into_voltage = bias - into_current + neurons.drive

    def weights_of(role: Role) -> Tensor:
        if role == "bias":
            return form.scale * into_current
        if role == "flush":
            return torch.full_like(bias, -flush_strength(network, index))
        # An immediate subtraction has decayed once by the time that the synapse delivers it.
        decayed = neurons.reset in ("subtract-immediate", "soft")
        return -form.scale * (neurons.membrane_decay if decayed else torch.ones_like(bias))

    for role in extra_roles(network.layers, index):
        wiring = chip_wiring(layer, index, role)
        if role == "bias" and form.exact_bias:
            incoming += _holding_exactly(wiring, weights_of(role).round())
        elif role != "flush" or not formats.netx:
            incoming.append(_holding(wiring, weights_of(role)))
    own_bias = into_voltage * form.scale * STATE_UNIT
    bias_exponent = NETX_BIAS_EXPONENT if formats.netx else _bias_exponent(own_bias)
    du, dv = _decays(neurons)
    return ChipLayer(
        layer.name,
        layer.shape,
        tuple(incoming),
        # With the least decay, u holds an input for the whole period.
        du=torch.zeros_like(du) if holds_input(network, layer) else du,
        dv=dv,
        threshold=0 if layer.graded else round(form.scale) if neurons.fires else THRESHOLD.high,
        bias=BIAS.nearest(own_bias / 2**bias_exponent),
        bias_exponent=bias_exponent,
        fires=neurons.fires,
        scale=form.scale,
        graded=layer.graded,
    )


def _decays(neurons: Neurons) -> tuple[Tensor, Tensor]:
    """du and dv. The chip adds 1 to du."""
    synaptic, membrane = neurons.synaptic_decay, neurons.membrane_decay
    if neurons.membrane_in_current:
        synaptic, membrane = membrane, torch.zeros_like(membrane)
    return DECAY.nearest(((1 - synaptic) * DECAY_UNITY).round() - 1), DECAY.nearest(
        (1 - membrane) * DECAY_UNITY
    )


def _holding(wiring: Connection, values: Tensor) -> Connection:
    # Each neuron has one such synapse, so a fraction in it would only be rounded away.
    exponent = exponent_for(values, WHOLE_EXPONENT)
    weight = WEIGHT.nearest(values / 2**exponent).view(wiring.weight.shape)
    return replace(wiring, weight=weight, exponent=exponent)


def _holding_exactly(wiring: Connection, whole: Tensor) -> list[Connection]:
    coarse = _holding(wiring, whole)
    rest = whole - coarse.weight.flatten() * 2.0**coarse.exponent
    return [coarse, _holding(wiring, rest)] if rest.any() else [coarse]


def _bias_exponent(bias: Tensor) -> int:
    needed = math.ceil(math.log2(max(1.0, float(bias.abs().max()) / BIAS.high)))
    return min(needed, BIAS_EXPONENT.high)
