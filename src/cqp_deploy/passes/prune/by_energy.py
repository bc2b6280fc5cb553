"""Prune inputs, hidden neurons and synapses of all layers by what each saves for what it costs.

One price, in loss for a joule, holds everywhere: a part stays if its saliency is worth its energy
at that price. Sensitive layers thus keep more, with no limits to set by hand.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from cqp_deploy.data.dataset import Split
from cqp_deploy.hardware.costs.counting import Operation, column
from cqp_deploy.hardware.costs.meter import prices
from cqp_deploy.hardware.profile import Profile
from cqp_deploy.ir.network import Network
from cqp_deploy.ir.surgery import keep_neurons, masked, without_unused
from cqp_deploy.ir.topology import deployed_period
from cqp_deploy.passes.prune.scores import keep_best
from cqp_deploy.simulation.scoring import recordings

_ACTIVITY_SAMPLES = 2048
_LEAST_ACTIVITY = 0.002  # a synapse that is never used still takes memory
_FEWEST_SYNAPSES = 2  # into each output
_BISECTIONS = 24


@dataclass(frozen=True, eq=False)
class EnergyBill:
    """Picojoules an inference: for one synapse of each source, and for each input and neuron itself."""

    synapse: list[Tensor]
    inputs: Tensor
    neurons: list[Tensor]


def energy_bill(network: Network, split: Split, profile: Profile) -> EnergyBill:
    split = split.select(slice(_ACTIVITY_SAMPLES))
    events = [torch.full((size,), _LEAST_ACTIVITY) for size in network.sizes]
    for recording in recordings(network, split):
        sent = recording.events(0, "input")[: network.coding.sending_steps(network.steps)]
        for total, fired in zip(events, (sent, *(x.spikes for x in recording.layers)), strict=True):
            total += fired.sum(dim=(0, 1)) / len(split)

    def price(operation: Operation) -> float:
        return float(prices(profile.energy_pj)[column(operation)]) * 1e12

    sources = [
        torch.cat(events[index : index + len(layer.matrices)])
        for index, layer in enumerate(network.layers)
    ]
    updates = deployed_period(network) * price("neuron_active")
    return EnergyBill(
        [activity * price("synop_sparse") for activity in sources],
        events[0] * price("message"),
        [updates + fired * (price("firing") + price("message")) for fired in events[1:]],
    )


def prune_by_energy(
    network: Network,
    saliency: list[Tensor],
    bill: EnergyBill,
    share: float,
    whole_neurons: bool = True,
) -> Network:
    """Remove what is least worth its energy, until about `share` of the energy is left."""
    if not network.synapses:
        return network
    present = [torch.cat(layer.matrices, dim=1) != 0 for layer in network.layers]
    goal = share * _joules(present, bill)
    worth = torch.cat([(s / c)[p] for s, c, p in zip(saliency, bill.synapse, present, strict=True)])
    high = float(worth.nan_to_num(posinf=0).max().clamp(min=1e-30).log())
    low = high - 40
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        masks = _worth_keeping(network, present, saliency, bill, middle, whole_neurons)
        low, high = (middle, high) if _joules(masks, bill) > goal else (low, middle)
    masks = _worth_keeping(network, present, saliency, bill, high, whole_neurons)
    network = masked(network, masks)
    for index, mask in enumerate(masks[:-1]):
        if (fed := mask.any(dim=1)).any():
            network = keep_neurons(network, index, fed)
    return without_unused(network)


def _worth_keeping(
    network: Network,
    present: list[Tensor],
    saliency: list[Tensor],
    bill: EnergyBill,
    log_price: float,
    whole_neurons: bool,
) -> list[Tensor]:
    price = math.exp(log_price)
    surplus = [(s - price * c).clamp(min=0) for s, c in zip(saliency, bill.synapse, strict=True)]
    masks = [gain > 0 for gain in surplus]
    sizes, outputs = network.sizes, network.sizes[-1]
    masks[0][:, : sizes[0]] &= surplus[0][:, : sizes[0]].sum(dim=0) > price * bill.inputs
    for index in range(len(masks) - 1 if whole_neurons else 0):
        size = sizes[index + 1]
        # Its synapses in and its synapses out each estimate what a neuron is worth.
        value = (surplus[index].sum(dim=1) + surplus[index + 1][:, :size].sum(dim=0)) / 2
        stays = (value > price * bill.neurons[index]) | keep_best(value, min(size, outputs))
        masks[index] &= stays[:, None]
        masks[index + 1][:, :size] &= stays
    fed = masks[-2].any(dim=1) if len(masks) > 1 else torch.ones(sizes[0], dtype=torch.bool)
    reachable = saliency[-1][:, : len(fed)] * fed
    best = reachable.topk(min(_FEWEST_SYNAPSES, len(fed)), dim=1).indices
    masks[-1].scatter_(1, best, True)
    return [mask & there for mask, there in zip(masks, present, strict=True)]


def _joules(masks: list[Tensor], bill: EnergyBill) -> float:
    total = bill.inputs @ masks[0][:, : len(bill.inputs)].any(dim=0).float()
    for mask, synapse, neurons in zip(masks, bill.synapse, bill.neurons, strict=True):
        total += mask.sum(dim=0).float() @ synapse + mask.any(dim=1).float() @ neurons
    return float(total)
