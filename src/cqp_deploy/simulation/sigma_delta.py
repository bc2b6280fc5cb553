"""Lava's sigma-delta neurons, exactly. With k = 4096, and a the sum of what arrives:

    sigma += a
    new = max(sigma + bias · k, 0)
    d = new − act + residue, and act = new
    s = d if |d| ≥ threshold · k, and else 0
    residue = d − s
    send s / 64, rounded down

The bits that the last line drops are lost, so what the next layer adds up drifts below `act`.
"""

import torch
from torch import Tensor

from cqp_deploy.ir.chip import ChipLayer
from cqp_deploy.ir.input_coding import DELTA_UNIT
from cqp_deploy.simulation.recording import LayerRecording


def sigma_delta_neurons(
    layer: ChipLayer, arriving: Tensor, depth: int, drifts: bool
) -> LayerRecording:
    """The host clears all layers at once, `depth` steps before a sequence reaches this one.

    A bias is sent on during those steps, which are the last of the period here.
    """
    since_clearing = arriving.roll(depth, dims=0)
    since_clearing[0] = 0  # what was under way is cleared too
    sigma = since_clearing.cumsum(dim=0)
    sent = torch.zeros(sigma.shape)
    if layer.fires:
        activations = (sigma + layer.bias * DELTA_UNIT**2).clamp(min=0)
        accounted = torch.zeros_like(sigma[0])  # act − residue
        for step, new in enumerate(activations):
            change = new - accounted
            change *= change.abs() >= layer.threshold * DELTA_UNIT**2
            sent[step] = message = change // DELTA_UNIT
            accounted += change if drifts else message * DELTA_UNIT
    return LayerRecording(sent.roll(-depth, dims=0), sigma.int().roll(-depth, dims=0), layer.graded)
