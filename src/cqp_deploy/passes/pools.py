"""Give a pooling a layer of its own, where folding it into the next weights does not fit."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import groupby
from operator import itemgetter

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
    """A layer's poolings go together: where it reads a sum of several, one alone may gain nothing."""
    for index, own in groupby(folded_poolings(network.layers), key=itemgetter(0)):
        each = network
        for added, (_, position) in enumerate(own):
            layers = with_pooling_layer(each.layers, index + added, position)
            pooling, reader = layers[index + added : index + added + 2]
            note = Note("pooling_apart", layer=reader.name, pooling=pooling.name)
            each = replace(each, layers=layers).noting(note)
        yield each
