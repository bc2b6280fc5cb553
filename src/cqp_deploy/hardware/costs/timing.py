"""How long a period takes: on each step, all cores wait for the slowest."""

from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from cqp_deploy.hardware.fit.placement import Placement
from cqp_deploy.hardware.profile import Timing
from cqp_deploy.ir.graph import depths, outgoing
from cqp_deploy.simulation.recording import Recording

_FEW_CORES = 32  # up to here, a full matrix of neurons × cores is faster than a sparse one


class Clock:
    """A core updates its neurons and takes in messages at the same time."""

    def __init__(self, placement: Placement, timing: Timing) -> None:
        self._placement, self._timing = placement, timing
        self.depths = depths(placement.topology.layers)
        self._members, self._firing, self._receiving = [], [], {}
        for index, placed in enumerate(placement.layers):
            routes = np.zeros(placed.node.size)
            for target, connection in outgoing(placement.topology.layers, index):
                routes += placement.layers[target].routes(connection)
            firing = timing.firing_ns.value + routes * timing.message_out_ns.value
            cells = (np.arange(placed.node.size), placed.core_of)
            self._members.append(_table(scipy.sparse.csc_matrix((np.ones_like(firing), cells))))
            self._firing.append(_table(scipy.sparse.csc_matrix((firing, cells))))
            for connection, stored in placed.stored.items():
                sparse = placed.storage(connection) == "Sparse"
                synop = timing.synop_sparse_ns if sparse else timing.synop_dense_ns
                nanoseconds = stored * synop.value + stored.sign() * timing.message_in_ns.value
                self._receiving[connection] = _table(nanoseconds)

    def period_seconds(self, recording: Recording, active: list[Tensor]) -> Tensor:
        """For each sample. `active` is 1.0 for each neuron that was active on a step."""
        timing = self._timing
        idle, awake = timing.neuron_idle_ns.value, timing.neuron_active_ns.value
        slowest = torch.zeros(recording.period, recording.samples)
        for index, placed in enumerate(self._placement.layers):
            updating = idle * torch.tensor([tile.size for tile in placed.tiles])
            updating = updating + (awake - idle) * _by_core(active[index], self._members[index])
            updating += _by_core(recording.layers[index].spikes, self._firing[index])
            receiving = torch.zeros_like(updating)
            for connection in placed.stored:
                events = recording.events(index, connection)
                receiving += _by_core(events, self._receiving[connection])
            # A deeper layer works on the same sample some steps later.
            busiest = torch.maximum(updating, receiving).amax(dim=-1)
            slowest = torch.maximum(slowest, busiest.roll(self.depths[index] - 1, dims=0))
        return (slowest + _barrier_ns(self._placement, timing)).sum(dim=0) * 1e-9


def _table(matrix: Any) -> Any:
    matrix = matrix.astype(np.float32)
    return torch.from_numpy(matrix.toarray()) if matrix.shape[1] <= _FEW_CORES else matrix


def _by_core(values: Tensor, table: Any) -> Tensor:
    if isinstance(table, Tensor):
        return values @ table
    return torch.from_numpy(values.flatten(0, 1).numpy() @ table).view(*values.shape[:2], -1)


def _barrier_ns(placement: Placement, timing: Timing) -> float:
    """A straight line from one tile to the whole chip."""
    chip = placement.target.chip
    tiles, most = (-(-n // chip.cores_per_tile.value) for n in (placement.cores, chip.cores.value))
    share = min(1.0, (tiles - 1) / max(1, most - 1))
    one, whole = timing.barrier_one_tile_ns.value, timing.barrier_whole_chip_ns.value
    return one + share * (whole - one)
