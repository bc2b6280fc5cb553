"""Changes of form that save energy. Each needs tuning afterwards."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from cqp_deploy.data.dataset import Split
from cqp_deploy.ir.connections import INPUT
from cqp_deploy.ir.geometry import is_spatial
from cqp_deploy.ir.network import Network
from cqp_deploy.ir.neurons.lif import Lif
from cqp_deploy.ir.readout import Readout
from cqp_deploy.ir.surgery import with_layer
from cqp_deploy.simulation.scoring import score
from cqp_deploy.training.randomness import can_shift

ImageChange = Callable[[NDArray[Any], tuple[int, ...]], None]

_NATURAL_LOSS = 0.03
_SAMPLES_LOOKED_AT = 100
_READOUT_GAIN = 2.0  # from currents near the threshold to logits


def with_summed_output(network: Network) -> Network:
    """The outputs add up their input and do not fire. Counts of a few spikes would often tie."""
    last = network.layers[-1]
    source, *others = (connection.source for connection in last.incoming)
    # The bundle offers the sums on one port, so one process must make them.
    if (
        not (last.sends == "spike" and last.learned)
        or others
        or network.readout != Readout()
        or source == INPUT
        or is_spatial(last.shape)
    ):
        return network
    if any(len(decays.unique()) > 1 for decays in network.layers[source].listing.parameters[:2]):
        return network
    summing = replace(
        last.with_matrix(_READOUT_GAIN * last.matrix),
        bias=torch.zeros_like(last.bias),
        neuron=Lif.of(last.size, fires=False),
        chip_scale=None,
    )
    return with_layer(replace(network, chosen_readout=None), len(network.layers) - 1, summing)


def is_continuous_series(network: Network, train: Split) -> bool:
    """Its neighbouring frames are alike and cost as much as their mean. Events are neither."""
    coding = network.coding
    if coding.encoding != "spikes" or network.history.binning or network.is_stand_in:
        return False
    return not np.isin(coding.scale(train.inputs[:_SAMPLES_LOOKED_AT]), (0, 1)).all()


def covering(shorter: Network, frames: int) -> Network:
    """Each step takes the mean of as many of a series' `frames` as it must, for none to be cut."""
    merged = -(-frames // shorter.steps)
    coding = replace(shorter.coding, frames_a_step=merged)
    return replace(shorter, coding=coding, steps=-(-frames // merged))


def is_natural(change: ImageChange, network: Network, validation: Split) -> bool:
    """Training on shifted or mirrored images pays where the data's own images vary in that way.

    A network trained on such data hardly minds the change. One trained on aligned images does.
    """
    shape = network.coding.sample_shape
    if not can_shift(shape):
        return False
    changed = validation.inputs.copy()
    change(changed, shape)
    lost = score(network, validation) - score(network, replace(validation, inputs=changed))
    return lost < _NATURAL_LOSS
