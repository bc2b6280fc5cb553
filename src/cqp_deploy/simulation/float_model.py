"""The float model: one product a connection for all steps, then the neurons' time loop."""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

import torch
from numpy.typing import NDArray
from torch import Tensor

from cqp_deploy.ir.connections import INPUT
from cqp_deploy.ir.network import Layer, Network
from cqp_deploy.ir.neurons.base import Guide, Surrogate
from cqp_deploy.ir.neurons.running import Activity, Feedback
from cqp_deploy.ir.readout import Readout
from cqp_deploy.simulation.products import quick_product
from cqp_deploy.simulation.recording import Recording
from cqp_deploy.simulation.state import AT_REST, State

Dropout = Callable[[Tensor], Tensor]


def run(network: Network, frames: Tensor, state: State | None = None) -> tuple[Recording, State]:
    """Run a piece of a series, as steps × samples × inputs. Without `state`, it is the first."""
    layers, state = network.layers, state or AT_REST
    recording = run_layers(layers, frames, len(frames), readout=network.readout, state=state)
    return recording, state.after(layers, recording)


def run_layers(
    layers: Sequence[Layer],
    frames: Tensor,
    steps: int,
    *,
    readout: Readout | None = None,
    surrogate: Surrogate = "atan",
    dropout: Dropout | None = None,
    forced: Sequence[Activity] | None = None,
    state: State | None = None,
    known: Sequence[Activity] = (),
    ends_here: bool = False,
    through_feedback: bool = True,
) -> Recording:
    """Run on `frames`: steps × samples × inputs, or one frame for a constant input.

    `known` has what the first layers do, which are then not run. With `ends_here`, no gradient
    need pass through the state; without `through_feedback`, none passes from a layer to itself.
    """
    readout, before = readout or Readout.usual(layers[-1]), state or AT_REST
    activities, current = list(known), frames
    signals = {INPUT: frames} | {index: each.spikes for index, each in enumerate(known)}
    for index, layer in enumerate(layers[len(known) :], start=len(known)):
        neuron = layer.neuron
        if neuron.reads_currents:  # its source is the layer before, whose current is at hand
            source = layers[index - 1]
            neuron, current = neuron.behind(source.neuron, source.shape, current)
        else:
            current = forward_current(layer, signals, steps, dropout, before)
        by_voltage = readout.reads_voltage and layer is layers[-1]
        guide = Guide(surrogate, forced[index] if forced else None, by_voltage, ends_here)
        feedback = _feedback(layer, before.sent_before(index), through_feedback)
        held = state.neurons.get(index, ()) if state else None
        activities.append(neuron.run(held, current, steps, feedback, guide))
        signals[index] = activities[-1].spikes
    return Recording(frames, steps, steps, tuple(activities), readout, layers[-1])


def run_layer(
    layers: Sequence[Layer], index: int, signals: dict[int, Tensor], steps: int
) -> tuple[Tensor, Activity]:
    """One layer from rest: its `forward_current`, and what it does. `signals` has its `sources_of`."""
    neuron = layers[index].neuron
    fed = layers[index - neuron.reads_currents]
    current = forward_current(fed, signals, steps)
    if neuron.reads_currents:
        neuron, current = neuron.behind(fed.neuron, fed.shape, current)
    return current, neuron.run(None, current, steps, _feedback(layers[index], (), True))


def sources_of(layers: Sequence[Layer], index: int) -> set[int]:
    fed = layers[index - layers[index].neuron.reads_currents]
    return {connection.source for connection in fed.with_roles("input")}


def run_in_turn(
    layers: Sequence[Layer],
    signals: dict[int, Tensor],
    steps: int,
    watch: Callable[[int, Tensor, Activity], None],
    numbers: Sequence[int] | None = None,
) -> None:
    """`watch` gets each layer's number, current and activity, which are kept no longer than needed.

    With `numbers`, only those layers are run, and `signals` has all else that they read.
    """
    numbers, signals = range(len(layers)) if numbers is None else numbers, dict(signals)
    last_reader = {source: index for index in numbers for source in sources_of(layers, index)}
    for index in numbers:
        current, done = run_layer(layers, index, signals, steps)
        signals[index] = done.spikes
        signals = {n: x for n, x in signals.items() if last_reader.get(n, INPUT) > index}
        watch(index, current, done)
        del current, done


def forward_current(
    layer: Layer,
    signals: dict[int, Tensor],
    steps: int,
    dropout: Dropout | None = None,
    state: State = AT_REST,
) -> Tensor:
    """The bias, and all that other layers send. It has one step if it is constant."""
    parts: list[Tensor] = []
    bias_is_added = False
    for connection in layer.with_roles("input"):
        signal, pattern = signals[connection.source], connection.pattern
        # A kernel has too few weights to need dropout, and wiring must pass every spike.
        if dropout and connection.source != INPUT and pattern.all_to_all:
            signal = dropout(signal)
        if parts or connection.delay.longest or len(layer.bias) != layer.channels:
            parts.append(state.carry(connection, signal, steps))
        else:  # adding the bias inside the product saves a pass over the result
            apply = (
                partial(quick_product, pattern)
                if connection.weight.requires_grad
                else pattern.apply
            )
            parts.append(apply(connection.weight, signal, layer.bias))
            bias_is_added = True
    return reduce(torch.add, parts if bias_is_added else [*parts, layer.neuron_bias])


def _feedback(layer: Layer, before: Sequence[Tensor], passes_gradient: bool) -> Feedback | None:
    if not (loops := layer.with_roles("recurrent")):
        return None
    is_plain = len(loops) == 1 and not loops[0].delay.longest
    return Feedback(
        lambda sent: reduce(torch.add, (loop.carry_last(sent) for loop in loops)),
        before,
        loops[0].pattern.matrix(loops[0].weight) if is_plain else None,
        passes_gradient=passes_gradient,
    )


def simulate(network: Network, raw: NDArray[Any]) -> Recording:
    """Run whole, unscaled samples, free of noise."""
    frames = torch.from_numpy(network.coding.frames(raw, network.steps))
    with torch.no_grad():
        return run_layers(network.layers, frames, network.steps, readout=network.readout)
