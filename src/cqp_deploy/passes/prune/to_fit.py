"""The least pruning, over all layers, that meets a limit on cores and on fan-in."""

from bisect import bisect_left
from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from cqp_deploy.hardware.fit.check import ChipLimits, Fit, check_fit, require_fit
from cqp_deploy.hardware.fit.placement import Placement, place, place_layer
from cqp_deploy.hardware.fit.resources import widest_neuron
from cqp_deploy.hardware.profile import Target
from cqp_deploy.ir.channels import ChannelGroup, channel_groups, is_tiled, without_unused
from cqp_deploy.ir.circuits import part_numbers, wired
from cqp_deploy.ir.connections import Node
from cqp_deploy.ir.network import Layer, Network
from cqp_deploy.ir.surgery import masked
from cqp_deploy.ir.topology import Topology, deployed_nodes
from cqp_deploy.passes.prune import scores
from cqp_deploy.passes.prune.plan import PruningPlan
from cqp_deploy.passes.remedies import Workbench
from cqp_deploy.support.errors import CheckError
from cqp_deploy.support.progress import track

_SCORING_BATCHES = 32

_Masks = list[Tensor]


def prune_to_fit(
    network: Network, plan: PruningPlan, limits: ChipLimits, bench: Workbench
) -> Network:
    """Each round finds the synapses that would have to go now, and removes the weakest of them."""
    limits.check_depth(network)
    if is_within(network, limits):
        return network
    shares, done = plan.shares(), 0.0
    for number, share in enumerate(track(shares, "Pruning to fit"), start=1):
        if done < 1:
            measured = scores.comparable_gradients(
                network, plan.schedule(), bench, _SCORING_BATCHES
            )
            saliency = scores.synapse_saliency(network, measured)
            part, done = (float(share) - done) / (1 - done), float(share)
            wanted = fitting_masks(network, saliency, limits)
            masks = [
                _partly_pruned(*triple, part)
                for triple in zip(network.layers, wanted, saliency, strict=True)
            ]
            network = masked(network, masks)
        schedule = plan.schedule(last_round=number == len(shares))
        network = bench.tuned(network, schedule, "Fine-tuning")
        network = network if schedule.zombie_guard else masked(network, masks)
    smaller = without_unused(network)
    network = smaller if is_within(smaller, limits) else without_unused(network, only_tiled=True)
    if not is_within(network, limits):
        require_fit(float_fit(network, limits))
    return network


def is_within(network: Network, limits: ChipLimits) -> bool:
    narrow_enough = network.max_fan_in <= (limits.max_fan_in or network.max_fan_in)
    return narrow_enough and (limits.max_cores is None or float_fit(network, limits).fits)


def fitting_masks(network: Network, saliency: list[Tensor], limits: ChipLimits) -> _Masks:
    """Take cores away one at a time, wherever the least saliency is lost by it."""
    masks = [
        _within_fan_in(layer, score, _widest(limits))
        for layer, score in zip(network.layers, saliency, strict=True)
    ]
    if limits.max_cores is None:
        return masks
    target, limit = limits.target, min(limits.max_cores, limits.target.cores)
    while (placement := _placement(network, masks, target)).cores > limit or _has_too_many_routes(
        placement
    ):
        # Far from the limit, a tenth of the excess goes at once.
        step = max(1, (placement.cores - limit) // 10)
        options = [
            *_with_fewer_synapses(network, masks, saliency, placement, step),
            *_with_fewer_channels(network, masks, saliency, placement, step),
        ]
        if not options and placement.cores <= limit:
            break  # the check of the fit names the layer
        if not options:
            chips = f" and --chips {placement.chips}" if placement.cores > target.cores else ""
            raise CheckError(
                f"Pruning gets the network down to {placement.cores} cores, not {limit}: "
                "its neurons and their axons need that many.",
                f"Use --max-cores {placement.cores}{chips}, or smaller layers.",
            )
        losses = [_lost(saliency, masks, fewer) / saved for fewer, saved in options]
        masks = options[losses.index(min(losses))][0]
    return masks


def _has_too_many_routes(placement: Placement) -> bool:
    most = placement.target.core.output_axons.value
    return any(used["output_axons"] > most for layer in placement.layers for used in layer.usage)


def _lost(saliency: list[Tensor], before: _Masks, after: _Masks) -> float:
    return sum(float(s[b & ~a].sum()) for s, b, a in zip(saliency, before, after, strict=True))


def _with_fewer_synapses(
    network: Network, masks: _Masks, saliency: list[Tensor], placement: Placement, step: int
) -> Iterator[tuple[_Masks, int]]:
    """For each layer that thinning helps, the masks that save about `step` cores, and how many."""
    nodes = deployed_nodes(network)
    for index, (layer, numbers) in enumerate(zip(network.layers, part_numbers(nodes), strict=True)):
        taken = sum(placement.layers[number].cores for number in numbers)
        cores = max(len(numbers), taken - step)
        # A kernel takes the same memory however many of its weights are 0.
        if cores == taken or all(c.shared or c.fixed for c in nodes[index].incoming):
            continue
        smaller = _largest_mask(
            layer, nodes, index, masks[index], saliency[index], cores, placement.target
        )
        if smaller is not None and smaller.sum() < masks[index].sum():
            yield [*masks[:index], smaller, *masks[index + 1 :]], taken - cores


def _with_fewer_channels(
    network: Network, masks: _Masks, saliency: list[Tensor], placement: Placement, step: int
) -> Iterator[tuple[_Masks, int]]:
    """The same for each group of spatial layers, whose cores are filled by neurons."""
    kept = [score * mask for score, mask in zip(saliency, masks, strict=True)]

    def option(group: ChannelGroup) -> tuple[_Masks, int]:
        alive = group.sums_out(network, masks) > 0
        value = group.worth(network, kept).masked_fill(~alive, -1)

        def keeping(count: int) -> tuple[_Masks, int]:
            stays = scores.keep_best(value, count)
            fewer = group.masks_keeping(network, masks, stays)
            return fewer, placement.cores - _placement(network, fewer, placement.target).cores

        counts = range(int(alive.sum()) - 1, 0, -1)
        if not counts:
            return masks, 0
        wanted = min(step, keeping(1)[1])
        return keeping(counts[bisect_left(counts, True, key=lambda n: keeping(n)[1] >= wanted)])

    options = (option(group) for group in channel_groups(network) if is_tiled(network, group))
    return ((fewer, saved) for fewer, saved in options if saved > 0)


def _largest_mask(
    layer: Layer,
    nodes: list[Node],
    index: int,
    mask: Tensor,
    score: Tensor,
    cores: int,
    target: Target,
) -> Tensor | None:
    """The most weights, best first, that `cores` hold; None if that is under one a channel."""
    node, numbers = nodes[index], part_numbers(nodes)[index]
    ranks = torch.empty(mask.numel(), dtype=torch.int64)
    order = score.masked_fill(~mask, -1).flatten().argsort(descending=True, stable=True)
    ranks[order] = torch.arange(mask.numel())

    def best(count: int) -> Tensor:
        return (ranks < count).view(mask.shape)

    def too_many(count: int) -> bool:
        thinned = layer.with_matrix(best(count).float()).incoming
        own = (replace(c, weight=t.weight) for c, t in zip(node.incoming, thinned, strict=False))
        incoming = (*own, *node.incoming[len(thinned) :])
        parts = wired([*nodes[:index], replace(node, incoming=incoming)])
        return sum(place_layer(parts[number], target).cores for number in numbers) > cores

    counts = range(layer.channels, int(mask.sum()) + 1)
    fitting = bisect_left(counts, True, key=too_many)
    return best(counts[fitting - 1]) if fitting else None


def _widest(limits: ChipLimits) -> int | None:
    """The fan-in that is asked for, or that a core can take when a fit is asked for."""
    bounds = [limits.max_fan_in, None if limits.max_cores is None else widest_neuron(limits.target)]
    return min((bound for bound in bounds if bound is not None), default=None)


def _within_fan_in(layer: Layer, score: Tensor, limit: int | None) -> Tensor:
    mask = layer.matrix != 0
    if limit is None or not layer.learned:
        return mask
    wiring = sum(int(c.fan_in.max()) for c in layer.incoming if c.fixed)
    each = layer.side_by_side([torch.tensor(c.pattern.fan_in_per_weight) for c in layer.learned])
    order = score.masked_fill(~mask, -1).argsort(dim=1, descending=True, stable=True)
    fits = each.gather(1, order).cumsum(dim=1) <= limit - wiring
    return mask & torch.zeros_like(mask).scatter(1, order, fits)


def _partly_pruned(layer: Layer, wanted: Tensor, score: Tensor, part: float) -> Tensor:
    """A mask that removes the weakest `part` of the weights that the mask `wanted` removes."""
    present = layer.matrix != 0
    ranking = score.masked_fill(wanted, torch.inf).masked_fill(~present, -torch.inf)
    excess = int(present.sum() - wanted.sum())
    return scores.keep_best(ranking, int(present.sum()) - round(part * excess))


def _placement(network: Network, masks: _Masks, target: Target) -> Placement:
    pruned = without_unused(masked(network, masks), only_tiled=True)
    return place(Topology.of(pruned, deployed=True), target)


def float_fit(network: Network, limits: ChipLimits) -> Fit:
    placement = place(Topology.of(network, deployed=True), limits.target)
    return check_fit(placement, limits.max_cores, limits.max_fan_in)
