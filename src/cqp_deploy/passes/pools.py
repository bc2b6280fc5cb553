"""Give a pooling a layer of its own, where folding it into the next weights does not fit."""

from collections.abc import Callable, Iterator
from dataclasses import replace

from cqp_deploy.hardware.fit.check import ChipLimits, broken_limits
from cqp_deploy.hardware.fit.placement import place
from cqp_deploy.hardware.fit.resources import core_limits
from cqp_deploy.ir.network import Network
from cqp_deploy.ir.pooling_layers import folded_poolings, with_pooling_layer
from cqp_deploy.ir.topology import Dialect, Topology
from cqp_deploy.support.notes import Note


def with_pools_that_fit(
    network: Network, limits: ChipLimits, dialect: Dialect, fits: Callable[[Network], bool]
) -> Network:
    """The pooling that helps most comes first, and no more are taken than the fit needs.

    Float weights count as 8 bits each. `fits` says whether the rounded ones fit all the same.
    """
    has_graded_layers = dialect.has_graded_layers and limits.target.chip.graded_spikes.value
    if not (has_graded_layers and folded_poolings(network.layers)):
        return network
    a_core = core_limits(limits.target)
    most = min(limits.target.cores, limits.max_cores or limits.target.cores)

    def excess(each: Network) -> tuple[int, int]:
        """The layers that no number of cores can hold, and the cores that are too many."""
        placement = place(Topology.of(dialect.wired(each), deployed=True), limits.target)
        broken = sum(bool(broken_limits(layer, a_core)) for layer in placement.layers)
        return broken, max(0, placement.cores - most)

    if not any(least := excess(network)):
        return network
    best = network
    while any(least):
        options = ((excess(each), each) for each in _with_one_more(best))
        found, better = min(options, key=lambda pair: pair[0], default=(least, best))
        if found >= least:
            break
        least, best = found, better
    return network if best is network or fits(network) else best


def _with_one_more(network: Network) -> Iterator[Network]:
    for index, position in folded_poolings(network.layers):
        layers = with_pooling_layer(network.layers, index, position)
        note = Note("pooling_apart", layer=layers[index + 1].name, pooling=layers[index].name)
        yield replace(network, layers=layers).noting(note)
