"""Split layers over cores. As under Intel's compiler, a core holds neurons of one layer only."""

from bisect import bisect_left
from dataclasses import dataclass, replace
from itertools import accumulate

import numpy as np
from numpy.typing import NDArray

from cqp_deploy.hardware.fit.resources import Demand, Synapses, Usage, core_limits
from cqp_deploy.hardware.profile import Target
from cqp_deploy.ir.chip import CONTROL_ROLES, FEEDBACK_ROLES, Role
from cqp_deploy.ir.topology import LayerTopology, Topology


@dataclass(frozen=True, eq=False)
class LayerPlacement:
    """`spans` are each core's first and past-the-last neuron.

    `stored` has, for each projection, the synapses that each source reaches on each core.
    """

    topology: LayerTopology
    sparse: bool
    spans: tuple[tuple[int, int], ...]
    usage: tuple[Usage, ...]
    stored: dict[Role, NDArray[np.int32]]

    def is_sparse(self, role: Role) -> bool:
        return _is_sparse(role, self.sparse)

    def routes(self, role: Role) -> NDArray[np.int64]:
        """For each source of a projection, the number of cores that it must send to."""
        counts: NDArray[np.int64] = np.count_nonzero(self.stored[role], axis=1)
        return counts


@dataclass(frozen=True, eq=False)
class Placement:
    """Cores are numbered through the layers in order, and fill tiles and chips in that order."""

    target: Target
    layers: tuple[LayerPlacement, ...]
    graded_input: bool

    @property
    def cores(self) -> int:
        return sum(len(layer.spans) for layer in self.layers)

    @property
    def chips(self) -> int:
        return -(-self.cores // self.target.chip.cores.value)

    def core_numbers(self, layer: int) -> NDArray[np.int64]:
        firsts = [0, *accumulate(len(placed.spans) for placed in self.layers)]
        return np.arange(firsts[layer], firsts[layer + 1], dtype=np.int64)

    def mesh_position(
        self, cores: NDArray[np.int64]
    ) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
        """Each core's tile as (east, north). Further chips continue the mesh eastward."""
        chip = self.target.chip
        return np.divmod(cores // chip.cores_per_tile.value, chip.mesh_height.value)


def place(topology: Topology, target: Target, sparse: bool | None = None) -> Placement:
    """Always gives a placement; `check_fit` says whether it is within the limits.

    Each layer is Dense or Sparse, whichever costs less, unless `sparse` decides for all.
    """
    placed: list[LayerPlacement] = []
    # Last layer first: a neuron's output axons depend on how its targets are split.
    for layer in reversed(topology.layers):
        routes = placed[-1].routes("input") if placed else None
        placed.append(place_layer(layer, target, routes, sparse))
    return Placement(target, tuple(reversed(placed)), topology.graded_input)


def place_layer(
    layer: LayerTopology,
    target: Target,
    routes: NDArray[np.int64] | None = None,
    sparse: bool | None = None,
) -> LayerPlacement:
    limits = core_limits(target)

    def cost(option: LayerPlacement) -> tuple[bool, int, int]:
        over = any(used[key] > limit for used in option.usage for key, limit in limits.items())
        return over, len(option.spans), sum(used["synapse_words"] for used in option.usage)

    onward = np.zeros(layer.size, dtype=np.int64) if routes is None else routes
    choices = (False, True) if sparse is None else (sparse,)
    return min((_place_as(layer, target, onward, choice) for choice in choices), key=cost)


def _is_sparse(role: Role, sparse_layer: bool) -> bool:
    return role == "reset" or (sparse_layer and role not in CONTROL_ROLES)


def _place_as(
    layer: LayerTopology, target: Target, onward: NDArray[np.int64], sparse: bool
) -> LayerPlacement:
    projections = tuple(Synapses.of(w, _is_sparse(w.role, sparse)) for w in layer.wirings)
    weighted = [w.present.numpy() for w in layer.wirings if w.role in ("input", "recurrent")]
    fan_in = np.sum([np.count_nonzero(present, axis=1) for present in weighted], axis=0)
    demand = Demand(projections, fan_in, onward, target.synapses)
    # Feedback is sent to the layer's own cores, so the split is redone until it allows for them.
    while True:
        spans = _split(demand, layer.size, target)
        stored = {
            p.wiring.role: np.stack([p.stored(*span) for span in spans], axis=1)
            for p in projections
        }
        feedback = (stored[role] for role in FEEDBACK_ROLES if role in stored)
        routes = onward + sum(np.count_nonzero(counts, axis=1) for counts in feedback)
        if (routes <= demand.routes).all():
            exact = replace(demand, routes=routes)
            usage = tuple(exact.usage(*span) for span in spans)
            return LayerPlacement(layer, sparse, spans, usage, stored)
        demand = replace(demand, routes=np.maximum(routes, demand.routes))


def _split(demand: Demand, size: int, target: Target) -> tuple[tuple[int, int], ...]:
    """Fill each core in turn with as many neurons as it takes."""
    limits = core_limits(target)
    fill = target.core.synapse_fill.value if target.core.synapse_fill else 1.0
    budget: Usage = {**limits, "synapse_words": int(limits["synapse_words"] * fill)}

    def end_of_core(start: int) -> int:
        # A limit that one neuron breaks alone cannot be met by splitting. It is reported instead.
        alone = demand.usage(start, start + 1)
        within = {key: limit for key, limit in budget.items() if alone[key] <= limits[key]}

        def overfull(stop: int) -> bool:
            used = demand.usage(start, stop)
            return any(used[key] > limit for key, limit in within.items())

        stops = range(start + 2, min(size, start + limits["neurons"]) + 1)
        return start + 1 + bisect_left(stops, True, key=overfull)

    spans = [(0, end_of_core(0))]
    while (start := spans[-1][1]) < size:
        spans.append((start, end_of_core(start)))
    return tuple(spans)
