"""How large each layer's values get on data, and so how large its scale may be."""

import math
from dataclasses import astuple, dataclass
from functools import partial
from typing import Any

import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import pad

from cqp_deploy.data.dataset import Split
from cqp_deploy.ir.connections import INPUT
from cqp_deploy.ir.network import Layer, Network
from cqp_deploy.ir.neurons.base import Peaks
from cqp_deploy.ir.neurons.running import Activity
from cqp_deploy.ir.numbers import BIAS_EXPONENT, STATE_LIMIT, STATE_UNIT
from cqp_deploy.ir.topology import Dialect, flush_steps
from cqp_deploy.simulation.float_model import run_in_turn
from cqp_deploy.simulation.scoring import over_batches
from cqp_deploy.simulation.workload import affordable

CALIBRATION_SAMPLES = 2000

_STRONGEST_FLUSH = 2**14  # half the accumulator, so that other inhibition still has room
_EXAMPLE_FRAMES = 64


@dataclass
class Ranges:
    """`power` is, for each source, the mean square of what each of its neurons sends."""

    peaks: list[Peaks]
    power: dict[int, Tensor]
    example_frames: Tensor
    largest_input: float = 0.0
    binary_input: bool = True


def measure_ranges(network: Network, split: Split, dialect: Dialect, tight: bool = False) -> Ranges:
    """With `tight`, a flush need only silence the voltages that are left when it comes."""
    power = {source: torch.zeros(size) for source, size in enumerate(network.sizes, start=INPUT)}
    found = Ranges([Peaks() for _ in network.layers], power, torch.empty(0))
    found.binary_input = network.coding.encoding != "direct"
    # With delays, over the whole period: voltages go on rising as late spikes arrive.
    is_late = any(c.delay.longest for layer in network.layers for c in layer.incoming)
    period = dialect.period_of(network) if tight or is_late else None
    work, samples = partial(_of_batch, network, period, tight), calibration_samples(network, split)
    for batch in over_batches(work, samples, period or network.steps, network.sizes):
        found.largest_input = max(found.largest_input, batch.largest_input)
        found.binary_input = found.binary_input and batch.binary_input
        if not len(found.example_frames):
            found.example_frames = batch.example_frames
        for source, values in batch.power.items():
            power[source] += values
        found.peaks = [
            Peaks(*map(max, astuple(old), astuple(new)))
            for old, new in zip(found.peaks, batch.peaks, strict=True)
        ]
    return found


def calibration_samples(network: Network, split: Split, passes: float = 1) -> Split:
    """The first 2,000. A large network has fewer, from all over those: they may be sorted by class."""
    first = split.select(slice(CALIBRATION_SAMPLES))
    return first.spread(affordable(network, len(first), passes))


def largest_scale(network: Network, index: int, peaks: Peaks, dialect: Dialect) -> float:
    layer, exponent = network.layers[index], dialect.bias_exponent or BIAS_EXPONENT.high
    flush = flush_strength(network, index) if flush_steps(network, index) else 0.0
    return layer.neuron.largest_scale(peaks, layer.neuron_bias, exponent, flush)


def flush_strength(network: Network, index: int) -> float:
    """The inhibition of one flush step. Several add up in u, which must not wrap round."""
    layer = network.layers[index]
    kept = 1.0 if holds_input(network, layer) else layer.neuron.kept_current or 0.0
    build_up = sum(kept**step for step in range(flush_steps(network, index)))
    room = STATE_LIMIT / STATE_UNIT / 2 / build_up
    return min(_STRONGEST_FLUSH, 2.0 ** math.floor(math.log2(room)))


def holds_input(network: Network, layer: Layer) -> bool:
    """Whether the layer's current keeps an input that is sent once."""
    return network.coding.send_once and layer.incoming[0].source == INPUT


@torch.no_grad()
def _of_batch(network: Network, period: int | None, tight: bool, raw: NDArray[Any]) -> Ranges:
    layers, frames = network.layers, torch.from_numpy(network.coding.frames(raw, network.steps))
    if period:
        frames = pad(frames.expand(network.steps, -1, -1), (0, 0, 0, 0, 0, period - network.steps))
    every = frames.flatten(0, 1)
    found = Ranges(
        [Peaks() for _ in layers],
        {INPUT: frames.square().mean(dim=(0, 1))},
        every[:: max(1, len(every) // _EXAMPLE_FRAMES)],
        _largest(frames),
        bool(((frames == 0) | (frames == 1)).all()),
    )

    def watch(index: int, current: Tensor, done: Activity) -> None:
        squares = done.spikes if done.is_binary else done.spikes.square()
        found.power[index] = squares.mean(dim=(0, 1))
        flushed = slice(-flush_steps(network, index) - 1 if tight else 0, None)
        _observe(layers[index], current, done, found.peaks[index], flushed)

    run_in_turn(layers, {INPUT: frames}, period or network.steps, watch)
    return found


def _observe(
    layer: Layer, accumulated: Tensor, recorded: Activity, peaks: Peaks, flushed: slice
) -> None:
    steps = len(recorded.spikes)
    if layer.is_recurrent:
        accumulated = accumulated.expand(steps, -1, -1).clone()
    for loop in layer.with_roles("recurrent"):
        accumulated[1:] += loop.carry(recorded.spikes, steps)[:-1]
    peaks.accumulated = max(peaks.accumulated, _largest(accumulated))
    peaks.positive_accumulated = max(peaks.positive_accumulated, float(accumulated[flushed].max()))
    peaks.current = max(peaks.current, _largest(layer.neuron.currents(accumulated, steps)))
    peaks.voltage = max(peaks.voltage, _largest(recorded.voltage))
    peaks.inner = max(peaks.inner, layer.neuron.inner_peak(recorded))
    peaks.positive_voltage = max(peaks.positive_voltage, float(recorded.voltage[flushed].max()))


def _largest(values: Tensor) -> float:
    least, most = values.aminmax()
    return max(-float(least), float(most))
