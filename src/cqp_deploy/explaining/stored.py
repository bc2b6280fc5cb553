"""The cause of a loss in a stored model or bundle, which lacks most of the forms that it once took."""

from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from cqp_deploy.data.dataset import Split
from cqp_deploy.explaining.costs import Cost, Yardstick, described
from cqp_deploy.explaining.mending import pruning_remedy
from cqp_deploy.ir.chip import ChipNetwork
from cqp_deploy.ir.input_coding import to_messages
from cqp_deploy.ir.network import Network
from cqp_deploy.ir.numbers import STATE_LIMIT
from cqp_deploy.simulation.float_model import run_layers
from cqp_deploy.simulation.recording import Recording, batch_size_for
from cqp_deploy.simulation.scoring import answers_of, recordings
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
    split = test.spread(_SAMPLES)
    exact, ours = answers_of(baseline, split), answers_of(network, split)
    yardstick = Yardstick.of(split, exact, max(2, baseline.outputs))
    whole = yardstick.between(exact, ours)[not of_score]
    theirs = exact if split.original is None else torch.tensor(split.original)
    if yardstick.between(theirs, exact)[not of_score] > max(0.0, whole):
        return Note("mostly_lost_to", what="the import", remedy=Note("check_the_import"))
    for cost in sorted(_costs(network, baseline, yardstick, exact, ours), key=lambda c: -c.changed):
        if (cost.lost if of_score else cost.changed) > _LEADING_SHARE * whole > 0:
            return Note(
                "mostly_lost_to", what=described(cost.cause, cost.layer), remedy=cost.remedy
            )
    if isinstance(network, ChipNetwork):
        return (
            Note("cause_at_export", cause=network.cause) if network.cause else Note("ask_explain")
        )
    if network.unpruned:
        return Note("ask_explain")
    return Note("mostly_lost_to", what="pruning", remedy=pruning_remedy(network))


def _costs(
    network: Network | ChipNetwork,
    baseline: Network,
    yardstick: Yardstick,
    exact: Tensor,
    ours: Tensor,
) -> Iterator[Cost]:
    split = yardstick.split
    # The search changes the steps together with all else, so there their cost cannot be told apart.
    if network.unpruned and network.steps < baseline.steps:
        cut = answers_of(replace(baseline, steps=network.steps), split)
        yield Cost("cut steps", None, *yardstick.between(exact, cut), Note("keep_all_steps"))
    if not isinstance(network, ChipNetwork) or baseline.is_stand_in:
        return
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
