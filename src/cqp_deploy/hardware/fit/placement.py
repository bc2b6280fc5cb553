"""Split layers over cores. As under Intel's compiler, a core holds neurons of one layer only."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from cqp_deploy.hardware.fit.chips import chips_of, crossing
from cqp_deploy.hardware.fit.resources import (
    Demand,
    Storage,
    StoredSynapses,
    Usage,
    core_limits,
    storage_of,
)
from cqp_deploy.hardware.fit.splitting import exceeds, split_layer
from cqp_deploy.hardware.profile import Target
from cqp_deploy.ir.connections import FEEDBACK_ROLES, INPUT, Connection, Node
from cqp_deploy.ir.geometry import Tile
from cqp_deploy.ir.topology import Topology


@dataclass(frozen=True, eq=False)
class LayerPlacement:
    """`tiles` are the neurons of each core.

    `stored` has, for each connection, a sparse matrix of sources × cores: the synapses that each
    source reaches on each core.
    """

    node: Node
    sparse: bool
    tiles: tuple[Tile, ...]
    usage: tuple[Usage, ...]
    stored: dict[Connection, Any]

    @property
    def cores(self) -> int:
        return len(self.tiles)

    @cached_property
    def core_of(self) -> NDArray[np.int64]:
        """For each neuron, which of the layer's cores holds it."""
        cores = np.empty(self.node.size, dtype=np.int64)
        for core, tile in enumerate(self.tiles):
            cores[tile.neurons(self.node.shape)] = core
        return cores

    def storage(self, connection: Connection) -> Storage:
        return storage_of(connection, self.sparse)


@dataclass(frozen=True, eq=False)
class Placement:
    """Cores fill the tiles of a chip in the order of their layers. `chips.py` chooses each one's chip.

    `sparse` is set where one choice was made for all layers.
    """

    target: Target
    layers: tuple[LayerPlacement, ...]
    topology: Topology
    sparse: bool | None

    @property
    def cores(self) -> int:
        return sum(layer.cores for layer in self.layers)

    @property
    def chips(self) -> int:
        return -(-self.cores // self.target.chip.cores.value)

    def core_numbers(self, layer: int) -> NDArray[np.int64]:
        firsts = [0, *accumulate(placed.cores for placed in self.layers)]
        return self._numbers[firsts[layer] : firsts[layer + 1]]

    @property
    def traffic(self) -> tuple[int, int]:
        """All routes from a neuron or an input to a core, and those that lead to another chip."""
        routes, entering = self._routes
        chips = self._numbers // self.target.chip.cores.value
        return int(routes.sum() + entering.sum()), crossing(routes, entering, chips)

    @cached_property
    def _numbers(self) -> NDArray[np.int64]:
        if self.chips == 1:
            return np.arange(self.cores, dtype=np.int64)
        chips = chips_of(*self._routes, self.target.chip.cores.value)
        return chips.argsort(kind="stable").argsort()

    @cached_property
    def _routes(self) -> tuple[Any, NDArray[np.float64]]:
        """From each core to each, and from the input to each. Cores are in the order of the layers."""
        firsts, entering = [0, *accumulate(x.cores for x in self.layers)], np.zeros(self.cores)
        routes = scipy.sparse.csr_matrix((self.cores, self.cores))
        for first, layer in zip(firsts, self.layers, strict=False):
            for connection, stored in layer.stored.items():
                if (source := connection.source) == INPUT:
                    entering[first : first + layer.cores] += stored.getnnz(axis=0)
                elif source >= 0:
                    each = stored.tocoo()
                    ends = firsts[source] + self.layers[source].core_of[each.row], first + each.col
                    routes += scipy.sparse.csr_matrix((np.ones(each.nnz), ends), routes.shape)
        return routes, entering

    def journeys(self, layer: int, connection: Connection) -> tuple[Any, Any, NDArray[np.int64]]:
        """For each route: its source, which of the layer's cores it ends at, and its hops.

        Those are east-west and north-south. What comes from outside enters at core 0.
        """
        routes = self.layers[layer].stored[connection].tocoo()
        senders = np.zeros(routes.shape[0], dtype=np.int64)
        if (source := connection.source) >= 0:
            senders = self.core_numbers(source)[self.layers[source].core_of]
        starts = self._mesh_position(senders[routes.row])
        ends = self._mesh_position(self.core_numbers(layer)[routes.col])
        return routes.row, routes.col, np.abs(starts - ends)

    def _mesh_position(self, cores: NDArray[np.int64]) -> NDArray[np.int64]:
        """Each core's tile as (east, north). Further chips continue the mesh eastward."""
        chip = self.target.chip
        return np.stack(
            np.divmod(cores // chip.cores_per_tile.value, chip.mesh_height.value), axis=1
        )


def place(topology: Topology, target: Target, sparse: bool | None = None) -> Placement:
    """Always gives a placement; `check_fit` says whether it is within the limits.

    Each layer is Dense or Sparse, whichever costs less, unless `sparse` decides for all.
    """
    # The parts of a circuit feed each other, so placing is redone until it allows for those routes.
    within = [np.zeros(layer.size) for layer in topology.layers]
    while True:
        placed = _place_layers(topology, target, sparse, within)
        needed = [np.zeros(layer.size) for layer in topology.layers]
        for part in (each for each in placed if each.node.lead is not None):
            for connection in part.node.with_roles(*FEEDBACK_ROLES):
                needed[connection.source] += _output_axons(connection, part.stored)
        if all((new <= old).all() for new, old in zip(needed, within, strict=True)):
            return Placement(target, placed, topology, sparse)
        within = list(map(np.maximum, needed, within))


def _place_layers(
    topology: Topology, target: Target, sparse: bool | None, within: list[NDArray[np.float64]]
) -> tuple[LayerPlacement, ...]:
    placed: list[LayerPlacement] = []
    onward = [routes.copy() for routes in within]
    # Last layer first: a neuron's output axons depend on how its targets are split.
    for layer, routes in zip(reversed(topology.layers), reversed(onward), strict=True):
        placed.append(place_layer(layer, target, routes, sparse))
        for connection in layer.with_roles("input"):
            if connection.source >= 0:
                onward[connection.source] += _output_axons(connection, placed[-1].stored)
    return tuple(reversed(placed))


def place_layer(
    layer: Node,
    target: Target,
    routes: NDArray[np.float64] | None = None,
    sparse: bool | None = None,
) -> LayerPlacement:
    limits = core_limits(target)

    def cost(option: LayerPlacement) -> tuple[bool, int, int]:
        over = any(exceeds(used, limits) for used in option.usage)
        return over, option.cores, sum(used["synapse_words"] for used in option.usage)

    onward = np.zeros(layer.size) if routes is None else routes
    matters = any(storage_of(c, False) != storage_of(c, True) for c in layer.incoming)
    choices = (False, True) if sparse is None and matters else (bool(sparse),)
    return min((_place_as(layer, target, onward, choice) for choice in choices), key=cost)


def _place_as(
    layer: Node, target: Target, onward: NDArray[np.float64], sparse: bool
) -> LayerPlacement:
    incoming = tuple(StoredSynapses.of(connection, sparse) for connection in layer.incoming)
    demand = Demand(layer.shape, incoming, layer.fan_in.numpy(), onward, target.synapses)
    loops = layer.with_roles(*FEEDBACK_ROLES) if layer.lead is None else []
    # Feedback is sent to the layer's own cores, so the split is redone until it allows for them.
    while True:
        tiles = split_layer(demand, target, layer.part_channels)
        stored = {synapses.connection: _by_core(synapses, tiles) for synapses in incoming}
        routes = onward + sum(_output_axons(c, stored) for c in loops)
        if (routes <= demand.routes).all():
            exact = replace(demand, routes=routes)
            return LayerPlacement(layer, sparse, tiles, tuple(map(exact.usage, tiles)), stored)
        demand = replace(demand, routes=np.maximum(routes, demand.routes))


def _by_core(synapses: StoredSynapses, tiles: tuple[Tile, ...]) -> Any:
    sources, counts = zip(*map(synapses.stored, tiles), strict=True)
    matrix = scipy.sparse.csc_matrix(
        (np.concatenate(counts), np.concatenate(sources), [0, *accumulate(map(len, sources))]),
        shape=(synapses.connection.pattern.sources, len(tiles)),
    )
    matrix.eliminate_zeros()
    return matrix


def _output_axons(connection: Connection, stored: dict[Connection, Any]) -> NDArray[np.float64]:
    """For each source. Into a kernel, all channels of a position share their axons."""
    sharing = connection.pattern.source_shape[0] if connection.shared else 1
    axons: NDArray[np.float64] = stored[connection].getnnz(axis=1) / sharing
    return axons
