"""How long a period takes: on each step, all cores wait for the slowest."""

import torch
from torch import Tensor

from cqp_deploy.hardware.fit.placement import Placement
from cqp_deploy.hardware.profile import Timing
from cqp_deploy.ir.chip import FEEDBACK_ROLES
from cqp_deploy.simulation.recording import Recording


def period_seconds(
    recording: Recording, active: list[Tensor], placement: Placement, timing: Timing
) -> Tensor:
    """For each sample. A core updates its neurons and takes in messages at the same time."""
    slowest = torch.zeros(recording.period, recording.samples)
    for layer in range(len(placement.layers)):
        updating = _updating_ns(recording, active[layer], placement, layer, timing)
        receiving = _receiving_ns(recording, placement, layer, timing)
        # Each layer runs one step behind the one before it.
        lagged = torch.maximum(updating, receiving).amax(dim=-1).roll(layer, dims=0)
        slowest = torch.maximum(slowest, lagged)
    return (slowest + _barrier_ns(placement, timing)).sum(dim=0) * 1e-9


def _updating_ns(
    recording: Recording, active: Tensor, placement: Placement, layer: int, timing: Timing
) -> Tensor:
    placed = placement.layers[layer]
    routes = torch.zeros(placed.topology.size)
    for role in set(FEEDBACK_ROLES) & set(placed.stored):
        routes += torch.from_numpy(placed.routes(role))
    if layer + 1 < len(placement.layers):
        routes += torch.from_numpy(placement.layers[layer + 1].routes("input"))
    each = torch.where(active, timing.neuron_active_ns.value, timing.neuron_idle_ns.value)
    each += recording.layers[layer].spikes * (
        timing.firing_ns.value + routes * timing.message_out_ns.value
    )
    return torch.stack([each[..., start:stop].sum(dim=-1) for start, stop in placed.spans], dim=-1)


def _receiving_ns(recording: Recording, placement: Placement, layer: int, timing: Timing) -> Tensor:
    placed = placement.layers[layer]
    total = torch.zeros(recording.period, recording.samples, len(placed.spans))
    for role, stored in placed.stored.items():
        synop = timing.synop_sparse_ns if placed.is_sparse(role) else timing.synop_dense_ns
        per_event = stored * synop.value + (stored > 0) * timing.message_in_ns.value
        total += recording.events(layer, role) @ torch.from_numpy(per_event).float()
    return total


def _barrier_ns(placement: Placement, timing: Timing) -> float:
    """A straight line from one tile to the whole chip."""
    chip = placement.target.chip
    tiles, most = (-(-n // chip.cores_per_tile.value) for n in (placement.cores, chip.cores.value))
    share = min(1.0, (tiles - 1) / max(1, most - 1))
    one, whole = timing.barrier_one_tile_ns.value, timing.barrier_whole_chip_ns.value
    return one + share * (whole - one)
