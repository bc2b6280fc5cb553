"""How long a period takes: on each step, all cores wait for the slowest."""

from collections import defaultdict
from typing import Any

import numpy as np
import scipy.sparse
import torch
from numpy.typing import NDArray
from torch import Tensor

from cqp_deploy.hardware.fit.placement import Placement
from cqp_deploy.hardware.profile import Timing
from cqp_deploy.ir.connections import CONTROL_LINE, INPUT, Connection
from cqp_deploy.ir.graph import depths, outgoing
from cqp_deploy.simulation.recording import Recording

_FEW_CORES = 32  # up to here, a full matrix of neurons × cores is faster than a sparse one


class Clock:
    """Its seconds are sums over all the samples that were added."""

    def __init__(self, placement: Placement, timing: Timing) -> None:
        self._placement, self._timing = placement, timing
        self._depths = depths(placement.topology.layers)
        self.period_seconds = self.latency_seconds = 0.0
        self._busy_seconds = torch.zeros(placement.cores, dtype=torch.float64)
        self._members, self._firing, self._receiving = [], [], {}
        self._journeys = [self._longest_journeys_ns(n) for n in range(len(placement.layers))]
        self._queued: dict[int, Any] = defaultdict(int)
        inputs = next(outgoing(placement.topology.layers, INPUT))[1].pattern.sources
        self._entering = torch.from_numpy(self._sending_ns(INPUT, inputs)).float()
        synop_times = {"Sparse": timing.synop_sparse_ns, "Conv": timing.synop_conv_ns}
        for index, placed in enumerate(placement.layers):
            firing = timing.firing_ns.value + self._sending_ns(index, placed.node.size)
            cells = (np.arange(placed.node.size), placed.core_of)
            self._members.append(_table(scipy.sparse.csc_matrix((np.ones_like(firing), cells))))
            self._firing.append(_table(scipy.sparse.csc_matrix((firing, cells))))
            for connection, stored in placed.stored.items():
                synop = synop_times.get(placed.storage(connection)) or timing.synop_dense_ns
                nanoseconds = stored * synop.value + stored.sign() * timing.message_in_ns.value
                self._receiving[connection] = _table(nanoseconds)
                if timing.cores_fed_at_once and connection.source != CONTROL_LINE:
                    queued = self._queueing_ns(index, connection, nanoseconds)
                    self._queued[connection.source] += queued

    def add(self, recording: Recording, active: list[Tensor]) -> None:
        """`active` is 1.0 for each neuron that was active on a step."""
        timing = self._timing
        idle, awake = timing.neuron_idle_ns.value, timing.neuron_active_ns.value
        slowest = self._congested(recording)
        for index, placed in enumerate(self._placement.layers):
            updating = idle * torch.tensor([tile.size for tile in placed.tiles])
            updating = updating + (awake - idle) * _by_core(active[index], self._members[index])
            updating += _by_core(recording.layers[index].events, self._firing[index])
            if index == 0:  # the input enters at the first core, which sends it on
                updating[..., 0] += recording.sent_by(INPUT) @ self._entering
            receiving = torch.zeros_like(updating)
            for connection in placed.stored:
                events = recording.events(index, connection)
                receiving += _by_core(events, self._receiving[connection])
            # Messages travel side by side, so a core waits for the mesh only once a step.
            receiving += (receiving > 0) * self._journeys[index]
            # A core updates its neurons and takes in messages at the same time.
            busy = torch.maximum(updating, receiving)
            self._busy_seconds[self._placement.core_numbers(index)] += 1e-9 * busy.sum(dim=(0, 1))
            busiest = busy.amax(dim=-1)
            # A deeper layer works on the same sample some steps later.
            slowest = torch.maximum(slowest, busiest.roll(self._depths[index] - 1, dims=0))
        seconds = float(((slowest + self._barrier_ns()).sum(dim=0) * 1e-9).sum())
        self.period_seconds += seconds
        self.latency_seconds += seconds * (recording.steps + self._depths[-1]) / recording.period

    def static_joules(self, samples: int) -> list[float]:
        """For one inference: the high end, and the low."""
        chips, seconds = self._placement.chips, self.period_seconds / samples
        return [1e-3 * mw * chips * seconds for mw in self._timing.static_power_mw.ends]

    def core_shares(self) -> list[float] | None:
        return (self._busy_seconds / self.period_seconds).tolist() if self.period_seconds else None

    def _congested(self, recording: Recording) -> Tensor:
        """How long each step takes at least, as one core's messages queue on their way out."""
        slowest = torch.zeros(recording.period, recording.samples)
        for source, queued in self._queued.items():
            if source == INPUT:
                longest = recording.sent_by(INPUT) @ queued
            else:
                by_core = _by_core(recording.sent_by(source) * queued, self._members[source])
                longest = by_core.amax(dim=-1).roll(self._depths[source], dims=0)
            slowest = torch.maximum(slowest, longest)
        return slowest

    def _queueing_ns(self, layer: int, connection: Connection, receiving_ns: Any) -> Tensor:
        """For each source, how long one of its spikes holds up those after it."""
        assert self._timing.cores_fed_at_once
        sources, _, hops = self._placement.journeys(layer, connection)
        size = connection.pattern.sources
        routes, travelled = (np.bincount(sources, each, size) for each in (None, hops.sum(axis=1)))
        at_once = max(self._timing.cores_fed_at_once.value, 1.0) + travelled / routes.clip(min=1)
        return torch.from_numpy(np.asarray(receiving_ns.sum(axis=1)).ravel() / at_once).float()

    def _sending_ns(self, source: int, size: int) -> NDArray[np.float64]:
        """For each neuron of a source, how long its messages take to leave, one for each core."""
        routes = np.zeros(size)
        for target, connection in outgoing(self._placement.topology.layers, source):
            routes += self._placement.layers[target].stored[connection].getnnz(axis=1)
        return routes * self._timing.message_out_ns.value

    def _longest_journeys_ns(self, layer: int) -> Tensor:
        """For each of a layer's cores, how long a message takes from its farthest sender."""
        directions = (self._timing.hop_east_west_ns, self._timing.hop_north_south_ns)
        each_hop = [hop.value if hop else 0.0 for hop in directions]
        placed = self._placement.layers[layer]
        longest = np.zeros(placed.cores, np.float32)
        for connection in placed.stored:
            _, cores, hops = self._placement.journeys(layer, connection)
            np.maximum.at(longest, cores, (hops @ each_hop).astype(np.float32))
        return torch.from_numpy(longest)

    def _barrier_ns(self) -> float:
        timing, cores, chip = self._timing, self._placement.cores, self._placement.target.chip
        tiles, most = (-(-n // chip.cores_per_tile.value) for n in (cores, chip.cores.value))
        if timing.barrier_by_tiles_ns:
            return timing.barrier_by_tiles_ns.at(tiles)
        share = min(1.0, (tiles - 1) / max(1, most - 1))
        one, whole = timing.barrier_one_tile_ns.value, timing.barrier_whole_chip_ns.value
        return one + share * (whole - one)


def _table(matrix: Any) -> Any:
    matrix = matrix.astype(np.float32)
    return torch.from_numpy(matrix.toarray()) if matrix.shape[1] <= _FEW_CORES else matrix


def _by_core(values: Tensor, table: Any) -> Tensor:
    if isinstance(table, Tensor):
        return values @ table
    return torch.from_numpy(values.flatten(0, 1).numpy() @ table).view(*values.shape[:2], -1)
