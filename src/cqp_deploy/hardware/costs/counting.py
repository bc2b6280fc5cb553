"""Count what a network did, operation by operation, over its whole period."""

from typing import Literal, get_args

import numpy as np
import torch
from torch import Tensor

from cqp_deploy.hardware.fit.placement import Placement
from cqp_deploy.ir.chip import FEEDBACK_ROLES, Role
from cqp_deploy.ir.topology import Topology, Wiring
from cqp_deploy.simulation.recording import Recording

Operation = Literal[
    "synop_effective",
    "synop_dense",
    "synop_sparse",
    "synop_graded",
    "neuron_idle",
    "neuron_active",
    "firing",
    "message",
    "hop_east_west",
    "hop_north_south",
]
"""Effective synaptic operations pair a non-zero input with a non-zero weight. Executed ones, dense
or sparse, are what the chip pays for; graded ones are those of them that multiply."""
OPERATIONS: tuple[Operation, ...] = get_args(Operation)


def column(operation: Operation) -> int:
    return OPERATIONS.index(operation)


def sending_cores(placement: Placement, layer: int, role: Role) -> np.ndarray:
    """For each source of a projection, its core. What comes from outside enters at core 0."""
    if role not in FEEDBACK_ROLES and (role != "input" or layer == 0):
        return np.zeros(len(placement.layers[layer].stored[role]), dtype=np.int64)
    sender = layer if role in FEEDBACK_ROLES else layer - 1
    sizes = [stop - start for start, stop in placement.layers[sender].spans]
    return np.repeat(placement.core_numbers(sender), sizes)


def active_neurons(recording: Recording, layer: int, reached: Tensor) -> Tensor:
    """Active means any input or any potential. It does not mean that the neuron fired."""
    recorded = recording.layers[layer]
    charged = recorded.voltage != 0
    active = charged | reached
    active[1:] |= charged[:-1] & (recorded.spikes[:-1] == 0)
    return active


class OperationCounter:
    """Without a placement there are no cores: no messages, and no stored zeros to pay for."""

    def __init__(self, topology: Topology, placement: Placement | None) -> None:
        self.topology, self.placement = topology, placement
        self._per_event = [
            {wiring.role: self._operations_per_event(index, wiring) for wiring in layer.wirings}
            for index, layer in enumerate(topology.layers)
        ]

    def count(self, recording: Recording, layer: int) -> tuple[Tensor, Tensor]:
        """Counts as period × samples × operations, and which neurons were active."""
        spikes = recording.layers[layer].spikes
        counts = torch.zeros(*spikes.shape[:2], len(OPERATIONS), dtype=torch.float64)
        reached = torch.zeros(spikes.shape, dtype=torch.bool)
        undecided = bool((recording.layers[layer].voltage == 0).any())
        for wiring in self.topology.layers[layer].wirings:
            events = recording.events(layer, wiring.role)
            counts += events.double() @ self._per_event[layer][wiring.role]
            if undecided:
                arrivals = self._reached(layer, wiring, events)
                reached |= arrivals.roll(1, dims=0) if wiring.role in FEEDBACK_ROLES else arrivals
        active = active_neurons(recording, layer, reached)
        counts[..., column("neuron_active")] = active.sum(dim=-1)
        counts[..., column("neuron_idle")] = spikes.shape[-1] - counts[..., column("neuron_active")]
        counts[..., column("firing")] = spikes.sum(dim=-1)
        return counts, active

    def _is_sparse(self, layer: int, role: Role) -> bool:
        return self.placement is None or self.placement.layers[layer].is_sparse(role)

    def _reached(self, layer: int, wiring: Wiring, events: Tensor) -> Tensor:
        if self._is_sparse(layer, wiring.role):
            return events @ wiring.present.float().T > 0
        return events.sum(dim=-1, keepdim=True) > 0

    def _operations_per_event(self, layer: int, wiring: Wiring) -> Tensor:
        """Sources × operations: what one spike of each source sets off."""
        table = np.zeros((wiring.present.shape[1], len(OPERATIONS)))
        executed = table[:, column("synop_effective")] = wiring.present.sum(dim=0).numpy()
        if placement := self.placement:
            stored = placement.layers[layer].stored[wiring.role]
            executed, sent = stored.sum(axis=1), stored > 0
            table[:, column("message")] = sent.sum(axis=1)
            origins = placement.mesh_position(sending_cores(placement, layer, wiring.role))
            ends = placement.mesh_position(placement.core_numbers(layer))
            hops: tuple[Operation, ...] = ("hop_east_west", "hop_north_south")
            for hop, origin, end in zip(hops, origins, ends, strict=True):
                table[:, column(hop)] = (np.abs(origin[:, None] - end) * sent).sum(axis=1)
        sparse = self._is_sparse(layer, wiring.role)
        table[:, column("synop_sparse" if sparse else "synop_dense")] = executed
        if self.topology.graded_input and layer == 0 and wiring.role == "input":
            table[:, column("synop_graded")] = executed
        return torch.from_numpy(table)
