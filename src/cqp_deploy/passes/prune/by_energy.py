"""Rank every synapse, channel and input by the loss that it prevents for the energy that it costs.

A part stays if its saliency divided by its energy is above a threshold, the "price". All layers
share that threshold, so sensitive layers keep more and nobody has to set a budget for each.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import torch
from torch import Tensor

from cqp_deploy.data.dataset import Split
from cqp_deploy.hardware.costs.counting import Operation, column
from cqp_deploy.hardware.costs.meter import prices
from cqp_deploy.hardware.costs.parts import added_joules
from cqp_deploy.hardware.profile import Profile
from cqp_deploy.ir.channels import ChannelGroup, channel_groups, keep_channels, without_unused
from cqp_deploy.ir.connections import INPUT, Connection
from cqp_deploy.ir.geometry import positions
from cqp_deploy.ir.network import Layer, Network
from cqp_deploy.ir.surgery import masked
from cqp_deploy.passes.prune.scores import keep_best
from cqp_deploy.simulation.scoring import recordings
from cqp_deploy.training.centring import MeanInputs, with_same_means

_LEAST_ACTIVITY = 0.002  # a synapse that is never used still takes memory
_FEWEST_SYNAPSES = 2  # into each output
_FEWEST_CHANNELS = 2
_BISECTIONS = 24


@dataclass(frozen=True, eq=False)
class EnergyBill:
    """Picojoules an inference: for each weight of each layer, and for each channel itself."""

    weights: list[Tensor]
    channels: dict[ChannelGroup, Tensor]
    unavoidable: float


def energy_bill(network: Network, split: Split, profile: Profile, period: int) -> EnergyBill:
    events = {
        n: torch.full((size,), _LEAST_ACTIVITY) for n, size in enumerate(network.sizes, INPUT)
    }
    for recording in recordings(network, split):
        for source, total in events.items():
            steps = network.coding.sending_steps(network.steps) if source == INPUT else None
            total += recording.sent_by(source)[:steps].sum(dim=(0, 1)) / len(split)

    def price(operation: Operation) -> float:
        return float(prices(profile)[column(operation)]) * 1e12

    def synop(connection: Connection) -> float:
        is_priced_apart = connection.shared and profile.energy_pj.synop_conv
        return price("synop_conv" if is_priced_apart else "synop_sparse")

    own = {INPUT: events[INPUT] * price("message")}
    for index, layer in enumerate(network.layers):
        joules = events[index] * (price("firing") + price("message"))
        joules += period * price("neuron_active")
        if layer.circuit:
            joules += added_joules(layer.circuit, events[index], network.steps, period, price)
        for wiring in (c for c in layer.incoming if c.fixed):
            synops = wiring.pattern.apply(wiring.present, events[wiring.source])
            joules += synops * synop(wiring) * _copies(layer)
        own[index] = joules.view(layer.channels, -1).sum(dim=1)
    by_group = {
        group: torch.stack([own.pop(member) for member in group.members]).sum(dim=0)
        for group in channel_groups(network)
    }
    weights = [
        layer.side_by_side([c.pattern.load(events[c.source]) * synop(c) for c in layer.learned])
        * _copies(layer)
        for layer in network.layers
    ]
    return EnergyBill(weights, by_group, _total(own.values()))


def _copies(layer: Layer) -> int:
    """How often the chip holds each synapse into a layer."""
    return layer.circuit.listeners if layer.circuit else 1


def prune_by_energy(
    network: Network,
    saliency: list[Tensor],
    bill: EnergyBill,
    share: float,
    means: MeanInputs | None = None,
) -> Network:
    """Search for the price at which about `share` of the energy is left, and prune at that price.

    With `means`, the biases take over the mean current of the weights that go.
    """
    present = [layer.matrix != 0 for layer in network.layers]
    if not any(mask.any() for mask in present):
        return network
    goal = share * _joules(network, present, bill)
    worth = torch.cat([(s / c)[p] for s, c, p in zip(saliency, bill.weights, present, strict=True)])
    high = float(worth.nan_to_num(posinf=0).max().clamp(min=1e-30).log())
    low = high - 40
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        masks = _worth_keeping(network, present, saliency, bill, math.exp(middle))
        low, high = (middle, high) if _joules(network, masks, bill) > goal else (low, middle)
    masks = _worth_keeping(network, present, saliency, bill, math.exp(high))
    alive = {group: _alive(network, group, masks) for group in bill.channels if group.layers}
    network = with_same_means(network, masked(network, masks), means or {})
    for group, keep in alive.items():
        if keep.any():
            network = keep_channels(network, group, keep)
    return without_unused(network)


def _worth_keeping(
    network: Network, present: list[Tensor], saliency: list[Tensor], bill: EnergyBill, price: float
) -> list[Tensor]:
    surplus = [(s - price * c).clamp(min=0) for s, c in zip(saliency, bill.weights, strict=True)]
    masks = [gain > 0 for gain in surplus]
    for group, joules in bill.channels.items():
        value = group.worth(network, surplus)
        stays = value > price * joules
        if INPUT not in group.members:
            # As many neurons as there are outputs stay, so that each class can have one.
            per_channel = positions(network.layers[group.layers[-1]].shape)
            fewest = max(_FEWEST_CHANNELS, -(-network.layers[-1].size // per_channel))
            stays |= keep_best(value, min(group.channels, fewest))
        masks = group.masks_keeping(network, masks, stays)
    masks[-1] = masks[-1] | _best_into_outputs(network, masks, saliency, bill)
    return [mask & there for mask, there in zip(masks, present, strict=True)]


def _best_into_outputs(
    network: Network, masks: list[Tensor], saliency: list[Tensor], bill: EnergyBill
) -> Tensor:
    """Each output keeps its best few weights from neurons that are still fed, whatever they cost."""
    reachable = [torch.ones_like(mask) for mask in masks]
    for group in bill.channels:
        if INPUT not in group.members:
            alive = _alive(network, group, masks)
            reachable = group.masks_keeping(network, reachable, alive)
    last = network.layers[-1]
    forward = last.side_by_side([torch.tensor(c.role == "input") for c in last.learned])
    scores = saliency[-1] * reachable[-1] * forward
    best = scores.topk(min(_FEWEST_SYNAPSES, scores.shape[1]), dim=1).indices
    return torch.zeros_like(masks[-1]).scatter(1, best, True)


def _alive(network: Network, group: ChannelGroup, masks: list[Tensor]) -> Tensor:
    """The channels that still have a weight into them. An input needs a weight out of it."""
    entering = None if INPUT in group.members else group.sums_in(network, masks)
    return (group.sums_out(network, masks) if entering is None else entering) > 0


def _joules(network: Network, masks: list[Tensor], bill: EnergyBill) -> float:
    weights = [joules * mask for joules, mask in zip(bill.weights, masks, strict=True)]
    alive = [joules[_alive(network, group, masks)] for group, joules in bill.channels.items()]
    return bill.unavoidable + _total(weights) + _total(alive)


def _total(joules: Iterable[Tensor]) -> float:
    return sum(float(each.sum()) for each in joules)
