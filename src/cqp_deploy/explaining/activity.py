"""What each layer does in floats, beside what it does in integers."""

import torch
from torch import Tensor

from cqp_deploy.data.dataset import Split
from cqp_deploy.ir.network import Layer
from cqp_deploy.ir.neurons.running import Activity
from cqp_deploy.passes.quantize.audit import Rounding
from cqp_deploy.passes.quantize.rounding import in_float_units
from cqp_deploy.simulation.float_model import simulate
from cqp_deploy.simulation.integer_model import chip_batch_size, simulate_chip
from cqp_deploy.simulation.scoring import sample_scores
from cqp_deploy.support.record import Record

_SAMPLES, _POINTS = 32, 200


class LayerMatch(Record):
    """For some pairs of a neuron and a sample: its spikes, or else its mean value or voltage.

    `r2` is over all neurons. The whole network runs in integers, so a layer inherits earlier errors.
    """

    name: str
    counts_spikes: bool
    r2: float
    floats: list[float]
    integers: list[float]


def layer_matches(rounding: Rounding, split: Split) -> list[LayerMatch]:
    network, chip = rounding.network, rounding.chip
    if network.is_stand_in:
        return []
    raw = split.spread(min(_SAMPLES, chip_batch_size(chip))).inputs
    runs = simulate(network, raw).layers, simulate_chip(chip, raw).layers
    return [
        _match(layer, exact, in_float_units(done, form, network.steps))
        for layer, form, exact, done in zip(
            network.layers, rounding.formats.layers, *runs, strict=True
        )
        if not layer.neuron.is_wiring
    ]


def _match(layer: Layer, exact: Activity, rounded: Activity) -> LayerMatch:
    def summary(activity: Activity) -> Tensor:
        if layer.sends == "spike":
            return activity.spikes.sum(dim=0).flatten()
        return (
            (activity.spikes if layer.sends == "value" else activity.voltage).mean(dim=0).flatten()
        )

    floats, integers = summary(exact), summary(rounded)
    drawn = torch.randperm(len(floats), generator=torch.Generator().manual_seed(0))[:_POINTS]
    return LayerMatch(
        name=layer.name,
        counts_spikes=layer.sends == "spike",
        r2=float(sample_scores(integers[:, None], floats[:, None]).mean()),
        floats=[float(f"{value:.4g}") for value in floats[drawn].tolist()],
        integers=[float(f"{value:.4g}") for value in integers[drawn].tolist()],
    )
