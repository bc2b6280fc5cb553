"""How large each layer's values get on data, and so how large its scale may be."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from cqp_deploy.data.dataset import Split
from cqp_deploy.ir.chip import (
    ACCUMULATOR,
    BIAS,
    BIAS_EXPONENT,
    GRADED_SUM,
    STATE_LIMIT,
    STATE_UNIT,
    THRESHOLD,
    WEIGHT,
    WEIGHT_EXPONENT,
)
from cqp_deploy.ir.connections import INPUT
from cqp_deploy.ir.network import Layer, Network
from cqp_deploy.ir.topology import deployed_period, flush_steps
from cqp_deploy.simulation.float_model import forward_current, run_layers
from cqp_deploy.simulation.recording import LayerRecording, Recording, batch_size_for
from cqp_deploy.simulation.scoring import recordings

CALIBRATION_SAMPLES = 2000
NETX_BIAS_EXPONENT = 6

_HEADROOM = 2.0  # for samples, and for tuned weights, that calibration has not seen
_STRONGEST_FLUSH = 2**14  # half the accumulator, so that other inhibition still has room
_EXAMPLE_FRAMES = 64


@dataclass
class Peaks:
    accumulated: float = 0.0
    current: float = 0.0
    voltage: float = 0.0
    positive_accumulated: float = 0.0
    positive_voltage: float = 0.0


@dataclass
class Ranges:
    """`power` is, for each source, the mean square of what each of its neurons sends."""

    peaks: list[Peaks]
    power: dict[int, Tensor]
    example_frames: Tensor
    largest_input: float = 0.0
    binary_input: bool = True


def measure_ranges(network: Network, split: Split, tight: bool = False) -> Ranges:
    """With `tight`, a flush need only silence the voltages that are left when it comes."""
    power = {source: torch.zeros(size) for source, size in enumerate(network.sizes, start=INPUT)}
    found = Ranges([Peaks() for _ in network.layers], power, torch.empty(0))
    found.binary_input = network.coding.encoding != "direct"
    for recording in _recordings(network, split.select(slice(CALIBRATION_SAMPLES)), tight):
        frames = recording.frames
        found.largest_input = max(found.largest_input, float(frames.abs().max()))
        found.binary_input = found.binary_input and bool(((frames == 0) | (frames == 1)).all())
        if not len(found.example_frames):
            every = frames.flatten(0, 1)
            found.example_frames = every[:: max(1, len(every) // _EXAMPLE_FRAMES)]
        signals = {INPUT: frames} | {n: x.spikes for n, x in enumerate(recording.layers)}
        for source, signal in signals.items():
            power[source] += signal.square().mean(dim=(0, 1))
        for index, (recorded, peaks) in enumerate(zip(recording.layers, found.peaks, strict=True)):
            flushed = slice(-flush_steps(network.layers, index) - 1 if tight else 0, None)
            _observe(network.layers[index], signals, recorded, peaks, flushed)
    return found


def largest_scale(network: Network, index: int, peaks: Peaks, netx: bool) -> float:
    """The scale at which the first of the chip's ranges would be full."""
    layer, state_range = network.layers[index], STATE_LIMIT / STATE_UNIT
    if layer.graded:
        through_synapse = WEIGHT.high * 2**WEIGHT_EXPONENT.high
        sums = 2 * _HEADROOM * peaks.accumulated / GRADED_SUM.high
        return 1 / max(sums, 1.25 * float(layer.bias.abs().max()) / through_synapse, 1e-9)
    bias_range = BIAS.high * 2 ** (NETX_BIAS_EXPONENT if netx else BIAS_EXPONENT.high) / STATE_UNIT
    needs = [
        _HEADROOM * peaks.accumulated / ACCUMULATOR.high,
        _HEADROOM * max(peaks.current, peaks.voltage) / state_range,
        1.25 * float((layer.neuron_bias.abs() + layer.neurons.drive.abs()).max()) / bias_range,
        _HEADROOM / THRESHOLD.high if layer.neurons.fires else 1e-30,
    ]
    if flush_steps(network.layers, index):
        highest = max(peaks.positive_voltage, peaks.positive_accumulated + 1)
        needs.append(_HEADROOM * highest / flush_strength(network, index))
    return 1 / max(needs)


def flush_strength(network: Network, index: int) -> float:
    """The inhibition of one flush step. Several add up in u, which must not wrap round."""
    layer = network.layers[index]
    neurons = layer.neurons
    decay = neurons.membrane_decay if neurons.membrane_in_current else neurons.synaptic_decay
    kept = 1.0 if holds_input(network, layer) else float(decay.max())
    build_up = sum(kept**step for step in range(flush_steps(network.layers, index)))
    room = STATE_LIMIT / STATE_UNIT / 2 / build_up
    return min(_STRONGEST_FLUSH, 2.0 ** math.floor(math.log2(room)))


def holds_input(network: Network, layer: Layer) -> bool:
    """Whether the layer's current keeps an input that is sent once."""
    return network.coding.send_once and not layer.graded and layer.incoming[0].source == INPUT


def _recordings(network: Network, split: Split, padded: bool) -> Iterator[Recording]:
    """With delays, over the whole period: voltages go on rising as late spikes arrive."""
    if not (padded or any(c.delay.longest for layer in network.layers for c in layer.incoming)):
        yield from recordings(network, split)
        return
    period = deployed_period(network)
    for batch in split.batches(batch_size_for(period, network.sizes)):
        frames = torch.zeros(period, len(batch), network.sizes[0])
        frames[: network.steps] = torch.from_numpy(
            network.coding.frames(batch.inputs, network.steps)
        )
        yield run_layers(network.layers, frames, period)


def _observe(
    layer: Layer, signals: dict[int, Tensor], recorded: LayerRecording, peaks: Peaks, flushed: slice
) -> None:
    steps = len(recorded.spikes)
    accumulated = forward_current(layer, signals, steps)
    if layer.is_recurrent or layer.neurons.current_based:
        accumulated = accumulated.expand(steps, -1, -1).clone()
    for loop in layer.with_roles("recurrent"):
        accumulated[1:] += loop.carry(recorded.spikes, steps)[:-1]
    peaks.accumulated = max(peaks.accumulated, _largest(accumulated))
    peaks.positive_accumulated = max(peaks.positive_accumulated, float(accumulated[flushed].max()))
    current = accumulated
    for step in range(1, steps if layer.neurons.current_based else 0):
        current[step] += layer.neurons.synaptic_decay * current[step - 1]
    peaks.current = max(peaks.current, _largest(current))
    peaks.voltage = max(peaks.voltage, _largest(recorded.voltage))
    peaks.positive_voltage = max(peaks.positive_voltage, float(recorded.voltage[flushed].max()))


def _largest(values: Tensor) -> float:
    least, most = values.aminmax()
    return max(-float(least), float(most))
