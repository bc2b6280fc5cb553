"""Change a layer's weights without moving its mean current: the bias makes up the difference.

A ReLU's values are all positive. Without the batch norm that it was trained with, a small change
to many weights adds up to a large shift, and whole channels fall silent.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

import torch
from torch import Tensor

from cqp_deploy.data.dataset import Split
from cqp_deploy.ir.connections import INPUT
from cqp_deploy.ir.graph import sends_values
from cqp_deploy.ir.network import Layer, Network
from cqp_deploy.simulation.scoring import recordings

_SAMPLES = 128

MeanInputs = dict[int, list[Tensor]]
"""By layer and learned connection: the mean of what each weight multiplies."""


def mean_inputs(network: Network, split: Split) -> MeanInputs:
    """For a graded network's layers that have a bias for each channel."""
    layers = {
        index: layer
        for index, layer in enumerate(network.layers)
        if layer.sends != "spike" and layer.learned and layer.bias.any()
        if len(layer.bias) == layer.channels
    }
    if not (layers and sends_values(network.layers)):
        return {}
    split = split.spread(_SAMPLES)
    sources = {c.source for layer in layers.values() for c in layer.learned}
    means = {source: torch.zeros(network.sizes[source - INPUT]) for source in sources}
    for recording in recordings(network, split):
        for source, mean in means.items():
            sent = recording.frames if source == INPUT else recording.layers[source].spikes
            mean += sent.mean(dim=0).sum(dim=0) / len(split)
    return {
        index: [c.pattern.load(means[c.source]) * x.channels / x.size for c in x.learned]
        for index, x in layers.items()
    }


def with_same_means(before: Network, after: Network, means: MeanInputs) -> Network:
    """`after` has the shapes of `before`, and other weights."""
    layers = list(after.layers)
    for index, inputs in means.items():
        lost = _mean_current(before.layers[index], inputs) - _mean_current(layers[index], inputs)
        layers[index] = replace(layers[index], bias=layers[index].bias + lost)
    return replace(after, layers=tuple(layers))


def centre_gradients(layers: Sequence[Layer], means: MeanInputs) -> None:
    """To what they are when the bias makes up for each weight's mean."""
    for index, inputs in means.items():
        by_bias = layers[index].bias.grad
        for connection, mean in zip(layers[index].learned, inputs, strict=True):
            if by_bias is not None and (gradient := connection.weight.grad) is not None:
                gradient -= by_bias.view(-1, *[1] * (gradient.ndim - 1)) * mean.to(gradient.device)


@contextmanager
def keeping_means(layers: Sequence[Layer], means: MeanInputs) -> Iterator[None]:
    """Around an update of the weights in place."""
    before = {index: _mean_current(layers[index], inputs) for index, inputs in means.items()}
    yield
    for index, inputs in means.items():
        layers[index].bias.detach().add_(before[index] - _mean_current(layers[index], inputs))


def _mean_current(layer: Layer, inputs: list[Tensor]) -> Tensor:
    products = (
        (c.weight.detach() * mean.to(c.weight.device)).reshape(layer.channels, -1).sum(dim=1)
        for c, mean in zip(layer.learned, inputs, strict=True)
    )
    return torch.stack(list(products)).sum(dim=0)
