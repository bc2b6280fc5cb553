"""The least pruning, over all layers, that meets a limit on cores and on fan-in."""

from bisect import bisect_left
from dataclasses import dataclass

import torch
from torch import Tensor

from cqp_deploy.data.dataset import Split
from cqp_deploy.hardware.fit.check import Fit, check_fit, require_fit
from cqp_deploy.hardware.fit.placement import Placement, place, place_layer
from cqp_deploy.hardware.profile import Target
from cqp_deploy.ir.network import Layer, Network
from cqp_deploy.ir.surgery import masked, without_unused
from cqp_deploy.ir.topology import LayerTopology, Topology, Wiring, extra_wirings
from cqp_deploy.passes.prune import scores
from cqp_deploy.passes.prune.plan import PruningPlan
from cqp_deploy.support.errors import CheckError, InputError
from cqp_deploy.support.progress import track
from cqp_deploy.training.loop import train_weights
from cqp_deploy.training.schedule import TrainingSettings

_SCORING_BATCHES = 32


@dataclass(frozen=True)
class ChipLimits:
    target: Target
    max_cores: int | None = None
    max_fan_in: int | None = None

    def __post_init__(self) -> None:
        for flag, limit in (("--max-cores", self.max_cores), ("--max-fan-in", self.max_fan_in)):
            if limit is not None and limit < 1:
                raise InputError(f"{flag} is {limit}.", "Use 1 or more.")

    @property
    def is_set(self) -> bool:
        return self.max_cores is not None or self.max_fan_in is not None

    def check_depth(self, network: Network) -> None:
        if self.max_cores is not None and self.max_cores < len(network.layers):
            raise CheckError(
                f"{len(network.layers)} layers cannot share {self.max_cores} cores: "
                "a core holds neurons of one layer only.",
                f"Use --max-cores {len(network.layers)} or more, or a network with fewer layers.",
            )


def prune_to_fit(
    network: Network,
    train: Split,
    limits: ChipLimits,
    plan: PruningPlan,
    settings: TrainingSettings,
) -> Network:
    """Each round finds the synapses that would have to go now, and removes the weakest of them."""
    limits.check_depth(network)
    if is_within(network, limits):
        return network
    shares, done = plan.shares(), 0.0
    for number, share in enumerate(track(shares, "Pruning to fit"), start=1):
        if done < 1:
            measured = scores.gradients(network, train, plan.schedule(), settings, _SCORING_BATCHES)
            saliency = scores.synapse_saliency(network, measured)
            part, done = (float(share) - done) / (1 - done), float(share)
            wanted = fitting_masks(network, saliency, limits)
            masks = [
                _part_way(*triple, part)
                for triple in zip(network.layers, wanted, saliency, strict=True)
            ]
            network = masked(network, masks)
        schedule = plan.schedule(last_round=number == len(shares))
        network = train_weights(network, train, schedule, settings, "Fine-tuning")
        network = network if schedule.zombie_guard else masked(network, masks)
    smaller = without_unused(network)
    network = smaller if is_within(smaller, limits) else network
    if not is_within(network, limits):
        require_fit(_fit(network, limits))
    return network


def is_within(network: Network, limits: ChipLimits) -> bool:
    narrow_enough = network.max_fan_in <= (limits.max_fan_in or network.max_fan_in)
    return narrow_enough and (limits.max_cores is None or _fit(network, limits).fits)


def fitting_masks(network: Network, saliency: list[Tensor], limits: ChipLimits) -> list[Tensor]:
    """Take cores away one at a time, from whichever layer loses the least saliency by it."""
    masks = [
        _within_fan_in(_present(layer), score, _widest(limits))
        for layer, score in zip(network.layers, saliency, strict=True)
    ]
    if limits.max_cores is None:
        return masks
    limit = min(limits.max_cores, limits.target.cores)
    while (placement := _placement(network, masks, limits.target)).cores > limit:
        # Far from the limit, a tenth of the excess goes at once.
        step = max(1, (placement.cores - limit) // 10)
        options = {}
        for index, placed in enumerate(placement.layers):
            cores = max(1, len(placed.spans) - step)
            smaller = (
                _largest_mask(
                    network.layers[index], masks[index], saliency[index], cores, limits.target
                )
                if cores < len(placed.spans)
                else None
            )
            if smaller is not None and smaller.sum() < masks[index].sum():
                lost = float(saliency[index][masks[index] & ~smaller].sum())
                options[lost / (len(placed.spans) - cores), index] = smaller
        if not options:
            raise CheckError(
                f"Removing synapses gets the network down to {placement.cores} cores, not {limit}: "
                "its neurons and their axons need that many.",
                f"Use --max-cores {placement.cores}, or smaller layers.",
            )
        masks[min(options)[1]] = options[min(options)]
    return masks


def _largest_mask(
    layer: Layer, mask: Tensor, score: Tensor, cores: int, target: Target
) -> Tensor | None:
    """The most synapses, best first, that `cores` hold; None if that is under one a neuron."""
    ranks = torch.empty(mask.numel(), dtype=torch.int64)
    order = score.masked_fill(~mask, -1).flatten().argsort(descending=True, stable=True)
    ranks[order] = torch.arange(mask.numel())

    def best(count: int) -> Tensor:
        return (ranks < count).view(mask.shape)

    def too_many(count: int) -> bool:
        return len(place_layer(_topology(layer, best(count)), target).spans) > cores

    counts = range(layer.size, int(mask.sum()) + 1)
    fitting = bisect_left(counts, True, key=too_many)
    return best(counts[fitting - 1]) if fitting else None


def _widest(limits: ChipLimits) -> int | None:
    """The fan-in that is asked for, or that a core can take when a fit is asked for."""
    core = limits.target.core
    bounds = [limits.max_fan_in]
    if limits.max_cores is not None:
        spare = 3  # axons for the control lines and the reset
        bounds += [core.input_axons.value - spare, core.fan_in.value if core.fan_in else None]
        bounds += [core.memory_words.value // 2 - 2 * spare if core.memory_words else None]
    return min((bound for bound in bounds if bound is not None), default=None)


def _within_fan_in(mask: Tensor, score: Tensor, limit: int | None) -> Tensor:
    if limit is None:
        return mask
    order = score.masked_fill(~mask, -1).argsort(dim=1, descending=True, stable=True)
    return mask.scatter(1, order[:, limit:], False)


def _part_way(layer: Layer, wanted: Tensor, score: Tensor, part: float) -> Tensor:
    present = _present(layer)
    ranking = score.masked_fill(wanted, torch.inf).masked_fill(~present, -torch.inf)
    excess = int(present.sum() - wanted.sum())
    return scores.keep_best(ranking, int(present.sum()) - round(part * excess))


def _present(layer: Layer) -> Tensor:
    return torch.cat(layer.matrices, dim=1) != 0


def _topology(layer: Layer, mask: Tensor) -> LayerTopology:
    sources = layer.weight.shape[1]
    recurrent = () if layer.recurrent is None else (Wiring("recurrent", mask[:, sources:]),)
    wirings = (Wiring("input", mask[:, :sources]), *recurrent, *extra_wirings(layer))
    return LayerTopology(layer.name, wirings)


def _placement(network: Network, masks: list[Tensor], target: Target) -> Placement:
    return place(Topology(tuple(map(_topology, network.layers, masks)), False), target)


def _fit(network: Network, limits: ChipLimits) -> Fit:
    placement = _placement(network, list(map(_present, network.layers)), limits.target)
    return check_fit(placement, limits.max_cores, limits.max_fan_in)
