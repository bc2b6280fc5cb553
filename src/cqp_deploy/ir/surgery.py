"""Changes to a float network's shape. Each returns a copy."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from cqp_deploy.ir.network import Layer, Network


def with_layer(network: Network, index: int, layer: Layer) -> Network:
    return replace(network, layers=(*network.layers[:index], layer, *network.layers[index + 1 :]))


def remembering_original(network: Network) -> Network:
    return replace(network, original=network.baseline)


def masked(network: Network, masks: Sequence[Tensor | None]) -> Network:
    """Remove synapses. Each layer's mask covers its matrices side by side, or is None."""

    def apply(layer: Layer, mask: Tensor | None) -> Layer:
        if mask is None:
            return layer
        weights = torch.cat(layer.matrices, dim=1) * mask
        sources = layer.weight.shape[1]
        recurrent = None if layer.recurrent is None else weights[:, sources:].clone()
        return replace(layer, weight=weights[:, :sources].clone(), recurrent=recurrent)

    return replace(network, layers=tuple(map(apply, network.layers, masks)))


def keep_inputs(network: Network, keep: Tensor) -> Network:
    """Take inputs out of the network altogether. `keep` is boolean, over those it has now."""
    coding, first, chosen = network.coding, network.layers[0], keep.numpy()
    coding = replace(
        coding, kept=coding.kept[chosen], offset=coding.offset[chosen], gain=coding.gain[chosen]
    )
    layers = (replace(first, weight=first.weight[:, keep]), *network.layers[1:])
    return replace(network, coding=coding, layers=layers)


def keep_neurons(network: Network, index: int, keep: Tensor) -> Network:
    """Take neurons out of a hidden layer."""
    layer, after = network.layers[index : index + 2]
    smaller = replace(
        layer,
        weight=layer.weight[keep],
        bias=layer.bias[keep],
        neurons=layer.neurons.select(keep),
        recurrent=None if layer.recurrent is None else layer.recurrent[keep][:, keep],
    )
    pair = (smaller, replace(after, weight=after.weight[:, keep]))
    return replace(network, layers=(*network.layers[:index], *pair, *network.layers[index + 2 :]))


def without_unused(network: Network) -> Network:
    """Drop the hidden neurons and the inputs that no synapse leaves. The output is unchanged."""
    for index in reversed(range(len(network.layers))):
        used = network.layers[index].weight.any(dim=0)
        if index and (recurrent := network.layers[index - 1].recurrent) is not None:
            used |= recurrent.any(dim=0)
        if used.any() and not used.all():
            network = (
                keep_neurons(network, index - 1, used) if index else keep_inputs(network, used)
            )
    return network


def with_unit_thresholds(network: Network) -> Network:
    """Divide each neuron's inputs by its threshold, which leaves its spikes as they are.

    The chip has one threshold for a whole layer, and learning rates assume that it is near 1.
    """

    def rescale(layer: Layer) -> Layer:
        neurons, threshold = layer.neurons, layer.neurons.threshold
        if not neurons.fires or (threshold == 1).all():
            return layer
        return Layer(
            layer.name,
            layer.weight / threshold[:, None],
            layer.bias / threshold,
            replace(neurons, threshold=torch.ones_like(threshold), drive=neurons.drive / threshold),
            None if layer.recurrent is None else layer.recurrent / threshold[:, None],
        )

    return replace(network, layers=tuple(map(rescale, network.layers)))
