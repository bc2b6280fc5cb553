"""Put a relay before each convolution that Lava's Conv could not run. The spikes do not change.

A Conv has no delay, so it can neither be delayed nor wait for a longer path. Nor can it skip the
last row of an image that a pooling drops. Without a relay it would be stored synapse by synapse.
"""

from dataclasses import replace

import torch

from cqp_deploy.ir.connections import INPUT, NO_DELAY, Connection
from cqp_deploy.ir.folding import after_cropping, shifting
from cqp_deploy.ir.gates import gate
from cqp_deploy.ir.graph import aligned
from cqp_deploy.ir.network import Layer, Network
from cqp_deploy.ir.patterns import OneToOne


def with_relays(network: Network) -> Network:
    layers = list(network.layers)
    while found := _next_relay(layers):
        index, position, relay, connection = found
        names = {layer.name for layer in layers}
        numbered = (f"{relay.name} {number}" for number in range(2, len(layers) + 3))
        name = next(name for name in (relay.name, *numbered) if name not in names)
        layers[index:] = [replace(relay, name=name), *(_moved(x, index) for x in layers[index:])]
        incoming = list(layers[index + 1].incoming)
        incoming[position] = replace(connection, source=index, wait=0)
        layers[index + 1] = replace(layers[index + 1], incoming=tuple(incoming))
    return replace(network, layers=tuple(layers))


def _next_relay(layers: list[Layer]) -> tuple[int, int, Layer, Connection] | None:
    """A layer, the position of a connection into it, a relay, and that connection behind it."""
    for index, layer in enumerate(aligned(layers)):
        for position, connection in enumerate(layer.incoming):
            # A relay passes plain spikes, which the input may not be, and it takes a step.
            if connection.role != "input" or connection.source == INPUT:
                continue
            if connection.shared or connection.delay.at_target:
                continue
            if found := _relayed(connection, f"{layers[connection.source].name} relay"):
                return index, position, *found
    return None


def _relayed(connection: Connection, name: str) -> tuple[Layer, Connection] | None:
    shape = connection.pattern.source_shape
    cropped = after_cropping(connection.pattern)
    if not (cropped or connection.pattern.kernel_rows):
        return None
    if cropped and connection.delay.uniform:
        pattern, (rows, columns) = cropped
        relay = gate(name, connection.source, *shifting(shape, (0, 0), (-rows, -columns)))
        return relay, replace(connection, pattern=pattern)
    relay = gate(name, connection.source, OneToOne(shape), torch.ones(shape), connection.delay)
    return relay, replace(connection, delay=NO_DELAY)


def _moved(layer: Layer, inserted: int) -> Layer:
    incoming = (replace(c, source=c.source + (c.source >= inserted)) for c in layer.incoming)
    return replace(layer, incoming=tuple(incoming))
