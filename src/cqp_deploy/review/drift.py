"""How far a sigma-delta network's output drifts, through the bits that Lava drops from each spike."""

from dataclasses import replace

import torch

from cqp_deploy.data.dataset import Split
from cqp_deploy.ir.chip import ChipNetwork
from cqp_deploy.ir.numbers import STATE_UNIT
from cqp_deploy.simulation.scoring import recordings
from cqp_deploy.support.record import Record

_SAMPLES = 16


class Drift(Record):
    """The output's mean distance from that of a model which keeps those bits, and that one's range."""

    first_step: float
    last_step: float
    steps: int
    output_range: float


def drift_of(chip: ChipNetwork, split: Split) -> Drift | None:
    layers = tuple(replace(x, neuron=x.neuron.without_drift()) for x in chip.layers)
    if all(x.neuron is y.neuron for x, y in zip(layers, chip.layers, strict=True)):
        return None
    unit, few = STATE_UNIT * chip.layers[-1].scale, split.select(slice(_SAMPLES))
    drifting, steady = (
        torch.cat([recording.output for recording in recordings(each, few)], dim=1) / unit
        for each in (chip, replace(chip, layers=layers))
    )
    distance = (drifting - steady).abs().mean(dim=(1, 2))
    return Drift(
        first_step=float(distance[0]),
        last_step=float(distance[-1]),
        steps=chip.steps,
        output_range=float(steady.max() - steady.min()),
    )
