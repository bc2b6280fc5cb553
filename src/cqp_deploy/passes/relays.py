"""Put relays around each convolution that Lava's Conv could not run. The spikes do not change.

A Conv has no delay, so it can neither be delayed nor wait for a longer path. Nor can it skip the
last row of an image that a pooling drops. Without a relay it would be stored synapse by synapse.

It has no exponent either, so graded values would grow some thousand times in each. Relays after it
scale them down again, by up to 128 each.
"""

from dataclasses import replace

import torch

from cqp_deploy.ir.connections import INPUT, NO_DELAY, Connection
from cqp_deploy.ir.folding import after_cropping, shifting
from cqp_deploy.ir.gates import gate, graded_relay
from cqp_deploy.ir.graph import aligned, outgoing
from cqp_deploy.ir.network import Layer, Network
from cqp_deploy.ir.patterns import OneToOne

_SCALING_RELAYS = 2


def with_relays(network: Network) -> Network:
    layers = list(network.layers)
    for index in reversed(range(len(layers))):
        if _is_enlarged(layers, index) and not network.is_sigma_delta:
            for _ in range(_SCALING_RELAYS):
                _add_scaling_relay(layers, index)
    while found := _next_relay(layers):
        index, position, relay, connection = found
        _insert(layers, index, relay)
        incoming = list(layers[index + 1].incoming)
        incoming[position] = replace(connection, source=index, wait=0)
        layers[index + 1] = replace(layers[index + 1], incoming=tuple(incoming))
    return replace(network, layers=tuple(layers))


def _insert(layers: list[Layer], index: int, relay: Layer) -> None:
    names = {layer.name for layer in layers}
    numbered = (f"{relay.name} {number}" for number in range(2, len(layers) + 3))
    name = next(name for name in (relay.name, *numbered) if name not in names)
    layers[index:] = [replace(relay, name=name), *(_moved(x, index) for x in layers[index:])]


def _is_enlarged(layers: list[Layer], index: int) -> bool:
    """Whether weights read a graded convolution's values as they are. A pooling scales them itself."""
    by_kernel = layers[index].graded and any(c.shared for c in layers[index].incoming)
    return by_kernel and not all(c.listed for _, c in outgoing(layers, index))


def _add_scaling_relay(layers: list[Layer], source: int) -> None:
    """Between a layer and all that read it."""
    name, shape = f"{layers[source].name} scaled", layers[source].shape
    _insert(layers, source + 1, graded_relay(name, source, OneToOne(shape), torch.ones(shape)))
    for index, layer in enumerate(layers[source + 2 :], start=source + 2):
        incoming = (replace(c, source=c.source + (c.source == source)) for c in layer.incoming)
        layers[index] = replace(layer, incoming=tuple(incoming))


def _next_relay(layers: list[Layer]) -> tuple[int, int, Layer, Connection] | None:
    """A layer, the position of a connection into it, a relay, and that connection behind it."""
    for index, layer in enumerate(aligned(layers)):
        for position, connection in enumerate(layer.incoming):
            # A relay passes plain spikes, which the input may not be, and it takes a step.
            if connection.role != "input" or connection.source == INPUT:
                continue
            if connection.shared or connection.listed or connection.delay.at_target:
                continue
            if found := _relayed(connection, layers[connection.source]):
                return index, position, *found
    return None


def _relayed(connection: Connection, source: Layer) -> tuple[Layer, Connection] | None:
    name, make = f"{source.name} relay", graded_relay if source.graded else gate
    shape = connection.pattern.source_shape
    cropped = after_cropping(connection.pattern)
    if not (cropped or connection.pattern.kernel_rows):
        return None
    if cropped and connection.delay.uniform:
        pattern, (rows, columns) = cropped
        relay = make(name, connection.source, *shifting(shape, (0, 0), (-rows, -columns)))
        return relay, replace(connection, pattern=pattern)
    relay = make(name, connection.source, OneToOne(shape), torch.ones(shape), connection.delay)
    return relay, replace(connection, delay=NO_DELAY)


def _moved(layer: Layer, inserted: int) -> Layer:
    incoming = (replace(c, source=c.source + (c.source >= inserted)) for c in layer.incoming)
    return replace(layer, incoming=tuple(incoming))
