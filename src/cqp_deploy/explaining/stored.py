"""The cause of a loss in a stored model or bundle, which lacks most of the forms that it once took."""

from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from cqp_deploy.data.dataset import Split
from cqp_deploy.explaining.costs import Yardstick, described
from cqp_deploy.explaining.form_costs import import_costs, pruning_costs
from cqp_deploy.ir.chip import ChipLayer, ChipNetwork
from cqp_deploy.ir.input_coding import to_messages
from cqp_deploy.ir.network import Network
from cqp_deploy.ir.numbers import STATE_LIMIT, STATE_UNIT
from cqp_deploy.simulation.float_model import run_layers
from cqp_deploy.simulation.scoring import recordings
from cqp_deploy.simulation.workload import batch_size_for
from cqp_deploy.support.notes import Note

_SAMPLES = 500
_AS_AT_EXPORT = 0.05
_MOST_LEFT, _NEAR_THE_LIMIT = 0.5, 0.9


def stored_cause(
    network: Network | ChipNetwork, before: Network | None, test: Split, of_score: bool
) -> str:
    baseline = before or (network if isinstance(network, Network) else None)
    if baseline is None:
        return ""
    yardstick = Yardstick.of(test.spread(_SAMPLES), baseline)
    costs = [*import_costs(baseline, yardstick)] if test.original is not None else []
    if isinstance(network, Network):
        costs += pruning_costs(network, yardstick)
    else:
        since_import = yardstick.between(yardstick.answers(baseline), yardstick.answers(network))
        if all(cost.size(of_score) < since_import[not of_score] for cost in costs):
            return _cause_in_bundle(network, baseline, yardstick)
    if worst := max(costs, key=lambda cost: cost.size(of_score), default=None):
        return Note("mostly_lost_to", what=described(worst.cause, None), remedy=worst.remedy)
    return ""


def _cause_in_bundle(chip: ChipNetwork, baseline: Network, yardstick: Yardstick) -> Note:
    """Other data may bring other losses than the export saw, so those are measured again.

    A change is the cause if the original, once it has that change too, comes halfway to the bundle.
    """
    ours = yardstick.answers(chip)
    apart = yardstick.between(yardstick.answers(baseline), ours)[1]
    if chip.cause and apart < 1 - (chip.agreement or 0) + _AS_AT_EXPORT:
        return Note("cause_at_export", cause=chip.cause)
    for what, answers, remedy in _suspects(chip, baseline, yardstick) if apart else ():
        if yardstick.between(answers, ours)[1] < _MOST_LEFT * apart:
            return Note("mostly_lost_to", what=what, remedy=remedy)
    return Note("ask_explain")


def _suspects(
    chip: ChipNetwork, baseline: Network, yardstick: Yardstick
) -> Iterator[tuple[str, Tensor, Note]]:
    """Each with the original's answers under that change, and its remedy."""
    exact, ours, split = yardstick.answers(baseline), yardstick.answers(chip), yardstick.split
    # A pruned network was trained for its own steps, and the original was not.
    if chip.unpruned and chip.steps < baseline.steps:
        cut = yardstick.answers(replace(baseline, steps=chip.steps))
        yield described("cut steps", None), cut, Note("keep_all_steps")
    remedy = Note("export_for_this_data")
    if "rate" not in (chip.coding.encoding, baseline.coding.encoding):
        rounded = _on_rounded_input(baseline, chip.input_levels, split)
        yield described("input levels", None), rounded, remedy
    in_integers, in_floats = _reach(chip, split), _reach(baseline, split)
    levels = {layer.name: layer.neuron.firing_level.max() for layer in baseline.layers}
    for layer in (layer for layer in chip.layers if layer.sends != "value"):
        # A current that wraps round may leave no trace in the voltage, but the original's shows it.
        meant = in_floats.get(layer.name, torch.zeros(1)) / levels.get(layer.name, 1)
        reach = torch.maximum(in_integers[layer.name], meant * layer.scale * STATE_UNIT)
        if layer.neuron.is_circuit:
            reach = torch.maximum(reach, _fullness(chip, layer, split) * STATE_LIMIT)
        at_limit = (reach > _NEAR_THE_LIMIT * STATE_LIMIT).view(-1, *[1] * (ours.ndim - 1))
        yield described("overflow", layer.name), ours.where(at_limit, exact), remedy


def _reach(network: Network | ChipNetwork, split: Split) -> dict[str, Tensor]:
    """For each layer, its largest voltage on each sample."""
    found = [
        torch.stack([layer.voltage.abs().amax(dim=(0, 2)).float() for layer in recording.layers])
        for recording in recordings(network, split)
    ]
    return {x.name: row for x, row in zip(network.layers, torch.cat(found, dim=1), strict=True)}


def _fullness(chip: ChipNetwork, layer: ChipLayer, split: Split) -> Tensor:
    index = chip.layers.index(layer)
    return torch.cat([layer.neuron.fullness(x.layers[index]) for x in recordings(chip, split)])


def _on_rounded_input(network: Network, levels: float | None, split: Split) -> Tensor:
    def answers(batch: Split) -> Tensor:
        frames = to_messages(network.coding.frames(batch.inputs, network.steps), levels)
        rounded = torch.from_numpy(frames) / (levels or 1.0)
        return run_layers(network.layers, rounded, network.steps, readout=network.readout).answers

    batches = split.batches(batch_size_for(network.steps, network.sizes))
    return torch.cat([answers(batch) for batch in batches])
