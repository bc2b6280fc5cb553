"""The float model: one product a connection for all steps, then the neurons' time loop."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial, reduce
from typing import Any

import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import max_pool2d

from cqp_deploy.ir.connections import INPUT
from cqp_deploy.ir.geometry import Window, positions
from cqp_deploy.ir.network import Layer, Network
from cqp_deploy.ir.readout import Readout
from cqp_deploy.simulation.dynamics import (
    Feedback,
    Surrogate,
    dynamics,
    gate_dynamics,
    graded_dynamics,
    plain_dynamics,
)
from cqp_deploy.simulation.products import skipping_silence
from cqp_deploy.simulation.recording import LayerRecording, Recording, batch_size_for
from cqp_deploy.support.threads import in_order

Dropout = Callable[[Tensor], Tensor]


def run_layers(
    layers: Sequence[Layer],
    frames: Tensor,
    steps: int,
    *,
    readout: Readout | None = None,
    surrogate: Surrogate = "atan",
    dropout: Dropout | None = None,
    forced: Sequence[LayerRecording] | None = None,
    passed_on: dict[int, Tensor] | None = None,
) -> Recording:
    """Run on `frames`: steps × samples × inputs, or one frame for a constant input.

    `passed_on` has, for some layers, the spikes that later layers get in place of their own.
    """
    readout = readout or Readout.usual(layers[-1].neurons.fires)
    recordings: list[LayerRecording] = []
    signals, current = {INPUT: frames}, frames
    for index, layer in enumerate(layers):
        if layer.max_of_currents:  # its source is the layer before, whose current is at hand
            recording = pooled_dynamics(layers[index - 1], layer, current, steps, surrogate)
        else:
            current = forward_current(layer, signals, steps, dropout)
            by_voltage = readout.reads_voltage and layer is layers[-1]
            recording = layer_dynamics(
                layer, current, steps, surrogate, forced[index] if forced else None, by_voltage
            )
        recordings.append(recording)
        signals[index] = (passed_on or {}).get(index, recording.spikes)
    return Recording(frames, steps, steps, tuple(recordings), readout, layers[-1])


def forward_current(
    layer: Layer, signals: dict[int, Tensor], steps: int, dropout: Dropout | None = None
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
            parts.append(connection.carry(signal, steps))
        else:  # adding the bias inside the product saves a pass over the result
            apply = (
                partial(skipping_silence, pattern)
                if connection.weight.requires_grad
                else pattern.apply
            )
            parts.append(apply(connection.weight, signal, layer.bias))
            bias_is_added = True
    return reduce(torch.add, parts if bias_is_added else [*parts, layer.neuron_bias])


def layer_dynamics(
    layer: Layer,
    current: Tensor,
    steps: int,
    surrogate: Surrogate = "atan",
    forced: LayerRecording | None = None,
    by_voltage: bool = False,
) -> LayerRecording:
    """With `by_voltage`, the loss reads the voltage. The fused kernel then needs it not to fire."""
    if layer.gate:
        return gate_dynamics(current.expand(steps, -1, -1))
    if layer.graded:
        return graded_dynamics(current.expand(steps, -1, -1), forced)
    plain = by_voltage and layer.neurons.fires and current.requires_grad
    return (plain_dynamics if plain else dynamics)(
        current, _feedback(layer), layer.neurons, steps, surrogate, forced
    )


def pooled_dynamics(
    source: Layer, layer: Layer, current: Tensor, steps: int, surrogate: Surrogate = "atan"
) -> LayerRecording:
    """The neurons of `source`, each on the largest `current` in one of `layer`'s windows."""
    window: Any = layer.max_of_currents
    first_of_channel = torch.arange(layer.channels) * positions(source.shape)
    neurons = source.neurons.select(first_of_channel.repeat_interleave(positions(layer.shape)))
    return dynamics(
        largest_in_windows(current, source.shape, window), None, neurons, steps, surrogate
    )


def largest_in_windows(values: Tensor, shape: tuple[int, ...], window: Window) -> Tensor:
    images = values.reshape(-1, *shape)
    pooled = max_pool2d(images, window.kernel, window.stride, window.padding, window.dilation)
    return pooled.reshape(*values.shape[:-1], -1)


def _feedback(layer: Layer) -> Feedback | None:
    loops = layer.with_roles("recurrent")
    if not loops:
        return None
    if len(loops) == 1 and not loops[0].delay.longest:
        matrix = loops[0].pattern.matrix(loops[0].weight)
        if matrix is not None:
            return matrix
    return partial(_fed_back, layer)


def _fed_back(layer: Layer, spikes: Sequence[Tensor]) -> Tensor:
    return reduce(torch.add, (c.carry_last(spikes) for c in layer.with_roles("recurrent")))


def simulate(network: Network, raw: NDArray[Any]) -> Recording:
    """Run whole, unscaled samples, free of noise."""
    frames = torch.from_numpy(network.coding.frames(raw, network.steps))
    with torch.no_grad():
        return run_layers(network.layers, frames, network.steps, readout=network.readout)


def simulate_batches(network: Network, raw: NDArray[Any]) -> Iterator[Recording]:
    size = batch_size_for(network.steps, network.sizes)
    return in_order(
        lambda start: simulate(network, raw[start : start + size]), range(0, len(raw), size)
    )
