"""The cause of a loss in a stored model or bundle, which lacks most of the forms that it once took."""

from collections.abc import Iterator
from functools import reduce

import torch
from torch import Tensor

from cqp_deploy.data.dataset import Split
from cqp_deploy.explaining.costs import Cost, Yardstick, described
from cqp_deploy.explaining.form_costs import cutting_costs, import_costs, pruning_costs
from cqp_deploy.ir.chip import ChipNetwork
from cqp_deploy.ir.input_coding import to_messages
from cqp_deploy.ir.network import Network
from cqp_deploy.ir.numbers import STATE_LIMIT, STATE_UNIT
from cqp_deploy.simulation.float_model import run_layers
from cqp_deploy.simulation.recording import batch_size_for
from cqp_deploy.simulation.scoring import recordings
from cqp_deploy.support.notes import Note

_SAMPLES = 500
_AS_AT_EXPORT = 0.05
_LEADING_SHARE, _NEAR_THE_LIMIT = 0.5, 0.9


def stored_cause(
    network: Network | ChipNetwork, before: Network | None, test: Split, of_score: bool
) -> str:
    """Other data may bring other losses than the export saw, so those are measured again."""
    baseline = before or (network if isinstance(network, Network) else None)
    if baseline is None:
        return ""
    yardstick = Yardstick.of(test.spread(_SAMPLES), baseline)
    exact, ours = yardstick.answers(baseline), yardstick.answers(network)
    importing = [*import_costs(baseline, yardstick)] if test.original is not None else []
    whole = reduce(Cost.plus, importing, Cost("tuning", None, *yardstick.between(exact, ours)))
    cause, usual = (
        ("", None) if isinstance(network, Network) else (network.cause, network.agreement)
    )
    if cause and usual is not None and whole.changed < 1 - usual + _AS_AT_EXPORT:
        return Note("cause_at_export", cause=cause)
    for cost in (*importing, *_costs(network, baseline, yardstick)):
        if all(cost.size(x) > _LEADING_SHARE * whole.size(x) > 0 for x in (of_score, False)):
            what = described(cost.cause, cost.layer)
            return Note("mostly_lost_to", what=what, remedy=cost.remedy)
    return Note("cause_at_export", cause=cause) if cause and usual is None else Note("ask_explain")


def _costs(
    network: Network | ChipNetwork, baseline: Network, yardstick: Yardstick
) -> Iterator[Cost]:
    """The more specific first."""
    # The search changes the steps together with all else, so there their cost cannot be told apart.
    if network.unpruned:
        yield from cutting_costs(baseline, network.steps, yardstick)
    if isinstance(network, Network):
        yield from pruning_costs(network, yardstick)
    elif not baseline.is_stand_in:
        yield from _out_of_range(network, baseline, yardstick)


def _out_of_range(network: ChipNetwork, baseline: Network, yardstick: Yardstick) -> Iterator[Cost]:
    exact, ours, split = yardstick.answers(baseline), yardstick.answers(network), yardstick.split
    remedy = Note("export_for_this_data")
    if exact.shape != ours.shape:
        return
    if "rate" not in (network.coding.encoding, baseline.coding.encoding):
        rounded = _on_rounded_input(baseline, network.input_levels, split)
        yield Cost("input levels", None, *yardstick.between(exact, rounded), remedy)
    in_integers, in_floats = _reach(network, split), _reach(baseline, split)
    levels = {layer.name: layer.neuron.firing_level.max() for layer in baseline.layers}
    for layer in (layer for layer in network.layers if layer.sends != "value"):
        # A current that wraps round may leave no trace in the voltage, but the original's shows it.
        meant = in_floats.get(layer.name, torch.zeros(1)) / levels.get(layer.name, 1)
        reach = torch.maximum(in_integers[layer.name], meant * layer.scale * STATE_UNIT)
        at_limit = (reach > _NEAR_THE_LIMIT * STATE_LIMIT).view(-1, *[1] * (ours.ndim - 1))
        costs = yardstick.between(exact, ours.where(at_limit, exact))
        yield Cost("overflow", layer.name, *costs, remedy)


def _reach(network: Network | ChipNetwork, split: Split) -> dict[str, Tensor]:
    """For each layer, its largest voltage on each sample."""
    found = [
        torch.stack([layer.voltage.abs().amax(dim=(0, 2)).float() for layer in recording.layers])
        for recording in recordings(network, split)
    ]
    return {x.name: row for x, row in zip(network.layers, torch.cat(found, dim=1), strict=True)}


def _on_rounded_input(network: Network, levels: float | None, split: Split) -> Tensor:
    def answers(batch: Split) -> Tensor:
        frames = to_messages(network.coding.frames(batch.inputs, network.steps), levels)
        rounded = torch.from_numpy(frames) / (levels or 1.0)
        return run_layers(network.layers, rounded, network.steps, readout=network.readout).answers

    batches = split.batches(batch_size_for(network.steps, network.sizes))
    return torch.cat([answers(batch) for batch in batches])
