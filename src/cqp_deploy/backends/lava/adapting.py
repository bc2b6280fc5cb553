"""The limits of Lava's processes, and what a network must become to keep within them."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from cqp_deploy.ir.builder import repeater
from cqp_deploy.ir.connections import INPUT, NO_DELAY, Connection, Node
from cqp_deploy.ir.folding import after_cropping, shifting
from cqp_deploy.ir.graph import aligned, outgoing, rewired
from cqp_deploy.ir.network import Layer, Network
from cqp_deploy.ir.neurons.lif import Lif
from cqp_deploy.ir.neurons.own_decays import in_circuit
from cqp_deploy.ir.numbers import DECAY_UNITY
from cqp_deploy.ir.patterns import OneToOne, per_neuron
from cqp_deploy.support.notes import Note

MAX_DELAY = 62  # lava-dl's limit, whose networks ran on Loihi 2
_MAX_SIMULATED_DELAY = 63  # a bundle of format 2 may have this
_USUAL_GROUPS, _FINE_GROUPS = 4, 32  # each distinct (du, dv) in a layer is a process of its own
_EXACT_GROUPS = 8  # two such layers already take 64 processes for the synapses between them


def power_of_two_period(steps: int) -> int:
    """LIFReset takes no other interval."""
    return 1 << (steps - 1).bit_length()


def long_delays(layers: Sequence[Node], longest: int = _MAX_SIMULATED_DELAY) -> Iterator[str]:
    for layer in aligned([layer.bare() for layer in layers]):
        for connection in layer.incoming:
            wait = connection.wait
            if (steps := connection.delay.longest + wait) > longest:
                share = f", of which {wait} are a skip's wait for the longer path" if wait else ""
                yield (
                    f"layer '{layer.name}' has a delay of {steps} steps{share}, "
                    f"and the chip allows {longest}"
                )


def with_relays(network: Network) -> Network:
    """Put relays around each convolution that Lava's Conv could not run. The spikes do not change.

    A Conv has no delay, so it can neither be delayed nor wait for a longer path. Nor can it skip the
    last row of an image that a pooling drops. Without a relay it would be stored synapse by synapse.

    It has no exponent either, so graded values would grow a hundred times or more in each. A relay
    after it scales them down again, by up to 128.
    """
    layers = list(network.layers)
    for index in reversed(range(len(layers))):
        if _is_enlarged(layers, index) and not network.is_stand_in:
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
    moved = (rewired(layer, lambda n: n + (n >= index)) for layer in layers[index:])
    layers[index:] = [replace(relay, name=name), *moved]


def _is_enlarged(layers: list[Layer], index: int) -> bool:
    """Whether weights read a graded convolution's values as they are. A pooling scales them itself."""
    by_kernel = layers[index].sends == "value" and any(c.shared for c in layers[index].incoming)
    return by_kernel and not all(c.listed for _, c in outgoing(layers, index))


def _add_scaling_relay(layers: list[Layer], source: int) -> None:
    """Between a layer and all that read it."""
    name, shape = f"{layers[source].name} scaled", layers[source].shape
    relay = repeater(name, layers[source], source, OneToOne(shape), torch.ones(shape))
    _insert(layers, source + 1, relay)
    layers[source + 2 :] = [rewired(x, lambda n: n + (n == source)) for x in layers[source + 2 :]]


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
    make = partial(repeater, f"{source.name} relay", source, connection.source)
    shape = connection.pattern.source_shape
    cropped = after_cropping(connection.pattern)
    if not (cropped or connection.pattern.kernel_rows):
        return None
    if cropped and connection.delay.uniform:
        pattern, (rows, columns) = cropped
        relay = make(*shifting(shape, (0, 0), (-rows, -columns)))
        return relay, replace(connection, pattern=pattern)
    relay = make(OneToOne(shape), torch.ones(shape), connection.delay)
    return relay, replace(connection, delay=NO_DELAY)


def with_grouped_decays(layer: Layer, keep_decays: bool) -> tuple[Layer, list[Note]]:
    """Decays belong to a process, not to a neuron, so a layer gets a few shared values."""
    if not isinstance(neurons := layer.neuron, Lif) or neurons.has_loops:
        return layer, []
    decays = torch.stack([neurons.synaptic_decay, neurons.membrane_decay], dim=1)
    distinct, by_channel = _distinct(decays), decays.view(layer.channels, -1, 2)
    most = _FINE_GROUPS if keep_decays else _USUAL_GROUPS
    if distinct <= most and (by_channel == by_channel[:, :1]).all():
        return layer, []
    decays = by_channel.mean(dim=1)  # a kernel feeds whole channels, so a process holds whole ones
    if _distinct(decays) > most:
        decays = _clustered(decays, most)
    synaptic, membrane = (per_neuron(v.clone(), layer.shape) for v in decays.unbind(dim=1))
    grouped = replace(neurons, synaptic_decay=synaptic, membrane_decay=membrane)
    note = Note("decays_grouped", layer=layer.name, before=distinct, after=_distinct(decays))
    return replace(layer, neuron=grouped), [note]


def with_own_decays(layer: Layer, may_be_circuit: bool) -> tuple[Layer, Note] | None:
    """Every neuron keeps its decays: with a process for each pair of them, or in a circuit."""
    _, changes = with_grouped_decays(layer, keep_decays=False)
    if not changes:
        return None
    count, is_enough = changes[0].facts["before"], not with_grouped_decays(layer, True)[1]
    circuit = in_circuit(layer.neuron) if may_be_circuit else None
    if circuit and not (is_enough and count <= _EXACT_GROUPS):
        return replace(layer, neuron=circuit), Note("circuit_for_decays", count=count)
    return (layer, Note("process_for_each_decay", count=count)) if is_enough else None


def _distinct(decays: Tensor) -> int:
    synaptic, membrane = (decays * DECAY_UNITY).round().long().unbind(dim=1)
    return len((synaptic * (DECAY_UNITY + 1) + membrane).unique_consecutive().unique())


def _clustered(decays: Tensor, count: int) -> Tensor:
    from sklearn.cluster import KMeans

    # Near 1 a small change of decay is a large change of time constant.
    groups = KMeans(count, n_init=4, random_state=0).fit_predict((1 - decays).sqrt().numpy())
    for group in np.unique(groups):
        members = torch.from_numpy(groups == group)
        decays[members] = decays[members].mean(dim=0)
    return decays
