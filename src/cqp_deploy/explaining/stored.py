"""The cause of a loss in a stored model or bundle, which lacks most of the forms that it once took."""

from collections.abc import Iterator

import torch
from torch import Tensor

from cqp_deploy.data.dataset import Split
from cqp_deploy.explaining.costs import Cost, Yardstick, described
from cqp_deploy.explaining.form_costs import cutting_costs, import_costs, pruning_costs
from cqp_deploy.ir.chip import ChipNetwork
from cqp_deploy.ir.input_coding import to_messages
from cqp_deploy.ir.network import Network
from cqp_deploy.ir.numbers import STATE_LIMIT
from cqp_deploy.simulation.float_model import run_layers
from cqp_deploy.simulation.recording import Recording, batch_size_for
from cqp_deploy.simulation.scoring import recordings
from cqp_deploy.support.notes import Note

_SAMPLES = 500
_LEADING_SHARE, _NEAR_THE_LIMIT = 0.5, 0.9


def stored_cause(
    network: Network | ChipNetwork, before: Network | None, test: Split, of_score: bool
) -> str:
    """Other data may bring other losses than the export saw, so those are measured again."""
    baseline = before or (network if isinstance(network, Network) else None)
    if baseline is None:
        return ""
    yardstick = Yardstick.of(test.spread(_SAMPLES), baseline)
    since_import = yardstick.between(yardstick.answers(baseline), yardstick.answers(network))
    importing = [*import_costs(baseline, yardstick)] if test.original is not None else []
    whole = since_import[not of_score] + sum(cost.size(of_score) for cost in importing)
    for cost in (*importing, *_costs(network, baseline, yardstick)):
        if cost.size(of_score) > _LEADING_SHARE * whole > 0:
            what = described(cost.cause, cost.layer)
            return Note("mostly_lost_to", what=what, remedy=cost.remedy)
    cause = network.cause if isinstance(network, ChipNetwork) else ""
    return Note("cause_at_export", cause=cause) if cause else Note("ask_explain")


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
    if "rate" not in (network.coding.encoding, baseline.coding.encoding):
        rounded = _on_rounded_input(baseline, network.input_levels, split)
        yield Cost("input levels", None, *yardstick.between(exact, rounded), remedy)
    reach = torch.cat([_reach(recording) for recording in recordings(network, split)], dim=1)
    for layer, at_limit in zip(network.layers, reach > _NEAR_THE_LIMIT * STATE_LIMIT, strict=True):
        if layer.sends != "value":
            overflowing = ours.where(at_limit.view(-1, *[1] * (ours.ndim - 1)), exact)
            yield Cost("overflow", layer.name, *yardstick.between(exact, overflowing), remedy)


def _reach(recording: Recording) -> Tensor:
    """The largest voltage, as layers × samples. A current that wraps round takes it to its limit too."""
    return torch.stack([layer.voltage.abs().amax(dim=(0, 2)) for layer in recording.layers])


def _on_rounded_input(network: Network, levels: float | None, split: Split) -> Tensor:
    def answers(batch: Split) -> Tensor:
        frames = to_messages(network.coding.frames(batch.inputs, network.steps), levels)
        rounded = torch.from_numpy(frames) / (levels or 1.0)
        return run_layers(network.layers, rounded, network.steps, readout=network.readout).answers

    batches = split.batches(batch_size_for(network.steps, network.sizes))
    return torch.cat([answers(batch) for batch in batches])
