"""The float model: one matrix product a layer for all steps, then the neurons' time loop."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import linear

from cqp_deploy.ir.network import Layer, Network
from cqp_deploy.simulation.dynamics import Surrogate, dynamics
from cqp_deploy.simulation.recording import LayerRecording, Recording, batch_size_for


def run_layers(
    layers: Sequence[Layer],
    frames: Tensor,
    steps: int,
    *,
    surrogate: Surrogate = "atan",
    dropout: Callable[[Tensor], Tensor] | None = None,
    forced: Sequence[LayerRecording] | None = None,
) -> Recording:
    """Run on `frames`: steps × samples × inputs, or one frame for a constant input."""
    recordings: list[LayerRecording] = []
    signal = frames
    for index, layer in enumerate(layers):
        if dropout and index > 0:
            signal = dropout(signal)
        current = linear(signal, layer.weight, layer.bias)
        values = forced[index] if forced else None
        recordings.append(
            dynamics(current, layer.recurrent, layer.neurons, steps, surrogate, values)
        )
        signal = recordings[-1].spikes
    return Recording(frames, steps, steps, tuple(recordings), not layers[-1].neurons.fires)


def simulate(network: Network, raw: NDArray[Any]) -> Recording:
    """Run whole, unscaled samples, free of noise."""
    frames = torch.from_numpy(network.coding.frames(raw, network.steps))
    with torch.no_grad():
        return run_layers(network.layers, frames, network.steps)


def simulate_batches(network: Network, raw: NDArray[Any]) -> Iterator[Recording]:
    size = batch_size_for(network.steps, list(network.sizes))
    for start in range(0, len(raw), size):
        yield simulate(network, raw[start : start + size])
