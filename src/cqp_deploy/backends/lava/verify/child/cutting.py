"""Cut a group of layers out of a bundle's graph, along the wires that its own program has laid."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


@contextmanager
def connecting_only(model: Any, group: range) -> Iterator[None]:
    """The program still makes every layer's neurons, but only the synapses into `group`."""
    connect = model._connect

    def if_in_group(graph: Any, *arguments: Any) -> None:
        # In format 2, the layer is the one that was added last.
        index = arguments[0] if isinstance(arguments[0], int) else len(graph.layers) - 1
        if index in group:
            connect(graph, *arguments)

    model._connect = if_in_group
    yield
    model._connect = connect


def miswired(graph: Any, sources: dict[int, list[int]], feed: Any) -> list[int]:
    """The layers that hear from any but their `sources`, in which `feed` has the number −1.

    A group is fed only while the samples pass. So a stray wire might show in no spike of it.
    """
    layer_of = {feed: -1} | {
        population.process: index
        for index, layer in enumerate(graph.layers)
        for population in layer.populations
    }

    def heard_by(process: Any) -> set[int]:
        senders = {port.process for own in process.in_ports.members for port in own.get_src_ports()}
        return set().union(*({layer_of[x]} if x in layer_of else heard_by(x) for x in senders))

    return [
        index
        for index, layer in enumerate(graph.layers)
        if any(heard_by(x.process) - set(sources.get(index, ())) for x in layer.populations)
    ]


def take_over(port: Any, stand_in: Any) -> None:
    """All wires from `port` now start at `stand_in`, and keep their reshaping."""
    stand_in.out_connections, port.out_connections = port.out_connections, []
    for target in stand_in.out_connections:
        target.in_connections[target.in_connections.index(port)] = stand_in
