"""Changes to a float network's weights. Each returns a copy."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from cqp_deploy.ir.connections import INPUT
from cqp_deploy.ir.folding import fold
from cqp_deploy.ir.network import Layer, Network
from cqp_deploy.ir.patterns import OneToOne, PatternError, per_channel
from cqp_deploy.support.errors import InputError

_TIE_MARGIN = 2**-16


def with_layer(network: Network, index: int, layer: Layer) -> Network:
    return replace(network, layers=(*network.layers[:index], layer, *network.layers[index + 1 :]))


def free_to_be_sparse(network: Network) -> Network:
    return network.remembering(built_dense=False)


def remembering_original(network: Network) -> Network:
    return replace(network, original=network.baseline)


def masked(network: Network, masks: Sequence[Tensor | None]) -> Network:
    """Remove synapses. Each mask covers its layer's `matrix`, or is None."""
    layers = (
        layer if mask is None else layer.with_matrix(layer.matrix * mask)
        for layer, mask in zip(network.layers, masks, strict=True)
    )
    return replace(network, layers=tuple(layers))


def with_unit_thresholds(network: Network) -> Network:
    """Divide each neuron's inputs by its threshold, which leaves its spikes as they are.

    The chip has one threshold for a whole layer, and learning rates assume that it is near 1.
    """
    layers, readout = tuple(map(_with_unit_threshold, network.layers)), network.chosen_readout
    if readout and layers[-1] is not network.layers[-1]:
        readout = readout.scaled(network.layers[-1].neuron.firing_level)
    return replace(network, layers=layers, chosen_readout=readout)


def grid_of(weight: Tensor) -> int | None:
    """The least n of seven bits for which the weights are multiples of 1/n, as ternary ones are.

    Their sums often equal the threshold, so it matters whether such a tie is a spike.
    """
    few, counts = weight.flatten()[:: max(1, weight.numel() // 1000)], torch.arange(1, 128)
    multiples = counts[:, None] * few
    is_whole = ((multiples - multiples.round()).abs() <= 1e-6 * multiples.abs()).all(dim=1)
    return int(counts[is_whole][0]) if is_whole.any() and few.any() else None


def with_silent_output(network: Network) -> Network:
    """The last layer stops firing. That changes nothing if its spikes never reset it."""
    last = network.layers[-1]
    silent = replace(last, neuron=last.neuron.silenced(), incoming=tuple(last.with_roles("input")))
    readout = network.readout.changed(source="voltage")
    return replace(network, layers=(*network.layers[:-1], silent), chosen_readout=readout)


def _with_unit_threshold(layer: Layer) -> Layer:
    threshold = layer.neuron.firing_level
    is_near = ((threshold - 1).abs() <= _TIE_MARGIN).all()
    if (threshold == 1).all() or (is_near and grid_of(layer.incoming[0].weight)):
        return layer
    gain = 1 / threshold.double()
    try:
        weights = [c.pattern.scaled(c.weight.double(), gain).float() for c in layer.incoming]
    except PatternError as error:
        raise InputError(
            f"Layer '{layer.name}' {error}, but a channel shares one kernel on the chip.",
            "Give each channel one threshold.",
        ) from error
    neuron = layer.neuron.normalised()
    if parts := grid_of(weights[0]):
        # The division rounds, which must not decide a tie. Neurons that fire on one were imported
        # with their threshold just below its round number.
        shortfall = 1 - threshold / threshold.half().float()
        fires_on_ties = ((shortfall > 0) & (shortfall < _TIE_MARGIN)).all()
        if fires_on_ties or parts.bit_count() > 1:  # floats add halves and quarters exactly
            neuron = neuron.slowed(1 - _TIE_MARGIN if fires_on_ties else 1 + _TIE_MARGIN)
    return replace(
        layer,
        incoming=tuple(replace(c, weight=w) for c, w in zip(layer.incoming, weights, strict=True)),
        bias=per_channel(layer.neuron_bias / threshold, layer.shape),
        neuron=neuron,
        chip_scale=None,
    )


def with_rescaled_input(network: Network, gain: Tensor, shift: Tensor) -> Network:
    """The layers, changed to take x' where the input was gain · x' + shift. The coding stays.

    Raises PatternError if a kernel cannot take the gain, or a delay would move the shift.
    """

    def changed(layer: Layer) -> Layer:
        incoming, bias = [], layer.neuron_bias
        for connection in layer.incoming:
            if connection.source == INPUT:
                if connection.delay.longest and shift.any():
                    raise PatternError("delays an input that is not 0 at rest")
                pattern, weight = connection.pattern, connection.weight
                bias = bias + pattern.apply(weight, shift)
                scaling = OneToOne(pattern.source_shape), gain.view(pattern.source_shape)
                connection = replace(connection, weight=fold(scaling, (pattern, weight))[1])
            incoming.append(connection)
        if not any(connection.source == INPUT for connection in incoming):
            return layer
        bias = per_channel(bias, layer.shape)
        return replace(layer, incoming=tuple(incoming), bias=bias, chip_scale=None)

    return replace(network, layers=tuple(map(changed, network.layers)))
