"""A penalty on how often ReLUs send. A value of zero costs no message and no synaptic operation."""

from collections.abc import Sequence

from torch import Tensor

from cqp_deploy.ir.network import Layer
from cqp_deploy.simulation.recording import Recording


def sending_share(layers: Sequence[Layer], recording: Recording) -> Tensor | float:
    """A smooth stand-in for the share of values that are not zero: each channel's mean² / mean square.

    That is Hoyer's measure. Unlike the mean, it cannot be lowered by just scaling a channel down.
    """
    total: Tensor | float = 0.0
    neurons = 0
    for layer, activity in zip(layers, recording.layers, strict=True):
        if layer.sends == "value" and layer.learned and not layer.neuron.is_signed:
            values = activity.spikes.flatten(0, 1).unflatten(1, (layer.channels, -1))
            mean, square = values.mean(dim=(0, 2)), values.square().mean(dim=(0, 2))
            total = total + layer.size * (mean.square() / (square + 1e-12)).mean()
            neurons += layer.size
    return total / max(neurons, 1)
