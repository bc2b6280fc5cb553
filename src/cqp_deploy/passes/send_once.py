"""Send a static input to the chip once, and let the first layer's current hold it."""

from dataclasses import replace

import numpy as np
import torch

from cqp_deploy.data.dataset import Dataset, Split
from cqp_deploy.ir.connections import INPUT
from cqp_deploy.ir.graph import outgoing
from cqp_deploy.ir.network import Layer, Network
from cqp_deploy.ir.surgery import with_rescaled_input
from cqp_deploy.passes.quantize.calibrate import calibrate
from cqp_deploy.passes.quantize.ranges import CALIBRATION_SAMPLES
from cqp_deploy.passes.quantize.rounding import to_chip
from cqp_deploy.simulation.scoring import answers_of, credit, standard_error

SENT_ONCE_NOTE = "The input is sent once, as graded spikes, and the chip holds it."
_SAMPLES = 2000
_SPARSE_SHARE = 0.25
_NO_LOSS = 0.001


def sent_once_if_free(network: Network, data: Dataset) -> Network:
    """The held current leaks by 1/4096 a step, which a long or delicate network may notice."""
    is_theirs = any(layer.chip_scale for layer in network.layers)  # integers that must stay
    if network.coding.encoding != "direct" or network.coding.send_once or is_theirs:
        return network
    if network.steps == 1 and not network.coding.offset.any():
        return network
    if (once := sent_once(network, data.train)) is network:
        return network
    split = data.validation.select(slice(CALIBRATION_SAMPLES))
    wanted = answers_of(network, split) if split.labels is None else torch.tensor(split.labels)
    repeated, held = (
        credit(answers_of(to_chip(each, calibrate(each, data.train)), split), wanted)
        for each in (network, once)
    )
    lost = repeated - held
    if lost.mean() > _NO_LOSS + 2 * standard_error(lost):
        return network.noting("The input is sent on every step: sending it once cost accuracy.")
    return once.noting(SENT_ONCE_NOTE) if once.steps > 1 else once


def sent_once(network: Network, train: Split) -> Network:
    """The first layer's current holds the input, so it must have nothing else to hold."""
    coding = network.coding
    readers = [network.layers[index] for index, _ in outgoing(network.layers, INPUT)]
    if coding.encoding == "spikes" or not all(_can_hold_input(x, network.steps) for x in readers):
        return network
    coding = replace(coding, encoding="direct", send_once=True)
    raw = train.inputs[:_SAMPLES].take(coding.kept, axis=-1)
    if coding.offset.any() and np.mean(raw == 0) > _SPARSE_SHARE:
        # Normalisation gave the zeros a value, and only zeros are free. The bias can carry it.
        shift = torch.from_numpy(-coding.offset * coding.gain)
        network = with_rescaled_input(network, torch.ones_like(shift), shift)
        coding = replace(coding, offset=np.zeros_like(coding.offset))
    return replace(network, coding=coding)


def _can_hold_input(layer: Layer, steps: int) -> bool:
    if layer.graded:  # it has no current, but one step needs none
        return steps == 1
    busy = layer.neurons.current_based or layer.neurons.membrane_in_current
    return not busy and len(layer.incoming) == 1 and not layer.incoming[0].delay.longest
