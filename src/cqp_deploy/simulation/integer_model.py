"""The chip's arithmetic, exactly. `ChipLayer` gives the equations."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from numpy.typing import NDArray
from torch import Tensor

from cqp_deploy.ir.chip import (
    ACCUMULATOR,
    CONTROL_ROLES,
    DECAY_UNITY,
    FEEDBACK_ROLES,
    STATE_LIMIT,
    STATE_UNIT,
    ChipLayer,
    ChipNetwork,
    Projection,
    control_line,
)
from cqp_deploy.ir.input_coding import to_messages
from cqp_deploy.simulation import kernels
from cqp_deploy.simulation.recording import LayerRecording, Recording, batch_size_for

_EXACT_IN_FLOAT32 = 2**24


@dataclass
class Overflows:
    """How often, in one layer, a value left its range."""

    accumulator: int = 0
    current: int = 0
    voltage: int = 0


def simulate_chip(chip: ChipNetwork, raw: NDArray[Any]) -> Recording:
    """Run whole, unscaled samples over the whole period."""
    return run_chip(chip, torch.from_numpy(chip.coding.frames(raw, chip.steps)))


def simulate_chip_batches(chip: ChipNetwork, raw: NDArray[Any]) -> Iterator[Recording]:
    size = chip_batch_size(chip)
    for start in range(0, len(raw), size):
        yield simulate_chip(chip, raw[start : start + size])


def chip_batch_size(chip: ChipNetwork) -> int:
    return batch_size_for(chip.period, [max(layer.weights.shape) for layer in chip.layers])


def run_chip(chip: ChipNetwork, frames: Tensor) -> Recording:
    """Run on float `frames`, through the fused kernel wherever a layer has no feedback."""
    return _run(chip, frames, None, None)


def run_reference(
    chip: ChipNetwork, raw: NDArray[Any], spikes_before: Sequence[Tensor] | None = None
) -> tuple[Recording, list[Overflows]]:
    """Run in plain PyTorch operations, counting overflows: the model that Lava must equal.

    `spikes_before` holds each layer's spikes, samples × neurons, on the step before the period.
    The chip's reset does not clear those that are on their way through a feedback connection.
    """
    overflows = [Overflows() for _ in chip.layers]
    frames = torch.from_numpy(chip.coding.frames(raw, chip.steps))
    return _run(chip, frames, overflows, spikes_before), overflows


def _run(
    chip: ChipNetwork,
    frames: Tensor,
    overflows: list[Overflows] | None,
    spikes_before: Sequence[Tensor] | None,
) -> Recording:
    messages = torch.from_numpy(to_messages(frames.numpy(), chip.input_levels))
    sending_steps = chip.coding.sending_steps(chip.steps)
    signal, signal_steps, largest = messages, sending_steps, float(messages.abs().max())
    recordings = []
    for index, layer in enumerate(chip.layers):
        arriving = accumulate(layer.projections[0], signal, largest)
        control = _control_input(layer, chip)
        if overflows is None and not layer.has_feedback:
            recording = _fused_neurons(layer, arriving, signal_steps, control)
        else:
            total = control[:, None].repeat(1, frames.shape[1], 1)
            total[:signal_steps] += arriving
            before = spikes_before[index] if spikes_before else torch.zeros(total.shape[1:])
            counts = overflows[index] if overflows else None
            recording = _plain_neurons(layer, total, before, counts)
        recordings.append(recording)
        signal, signal_steps, largest = recording.spikes, chip.period, 1.0
    reads_voltage = not chip.layers[-1].fires
    return Recording(messages, sending_steps, chip.steps, tuple(recordings), reads_voltage)


def accumulate(projection: Projection, signal: Tensor, largest: float = 1.0) -> Tensor:
    """One projection's input to each neuron. No value of `signal` is beyond ±`largest`."""
    weights = projection.weights.float()
    # Float products are much faster than integer ones, and exact while no sum can lose a bit.
    if float(weights.abs().sum(dim=1).max()) * largest < _EXACT_IN_FLOAT32:
        total = (signal.float() @ weights.T).to(torch.int32)
    else:
        total = (signal.double() @ weights.double().T).to(torch.int64).to(torch.int32)
    if projection.exponent >= 0:
        return total.bitwise_left_shift_(projection.exponent)
    return total.bitwise_right_shift_(-projection.exponent)


def decay(state: Tensor, rate: Tensor) -> Tensor:
    kept = state.long() * (DECAY_UNITY - rate)
    return kept.div(DECAY_UNITY, rounding_mode="trunc").to(torch.int32)


def wrap(current: Tensor) -> Tensor:
    """Lava takes off one turn of the 24-bit range at most, and keeps +2^23 rather than −2^23."""
    turns = (current > STATE_LIMIT).int() - (current <= -STATE_LIMIT).int()
    return current - turns * 2 * STATE_LIMIT


def _control_input(layer: ChipLayer, chip: ChipNetwork) -> Tensor:
    total = torch.zeros(chip.period, layer.size, dtype=torch.int32)
    for projection in layer.projections:
        if projection.role in CONTROL_ROLES:
            line = control_line(projection.role, chip.steps, chip.period)
            total += accumulate(projection, line[:, None])
    return total


def _plain_neurons(
    layer: ChipLayer, arriving: Tensor, fired: Tensor, overflows: Overflows | None
) -> LayerRecording:
    feedback = [projection for projection in layer.projections if projection.role in FEEDBACK_ROLES]
    bias = layer.bias << layer.bias_exponent
    u = v = torch.zeros_like(arriving[0])
    spikes, voltage = torch.empty(arriving.shape), torch.empty_like(arriving)
    for step, a in enumerate(arriving):
        for projection in feedback:
            a = a + accumulate(projection, fired)
        unwrapped = decay(u, layer.du + 1) + a * STATE_UNIT
        u = wrap(unwrapped)
        unclipped = decay(v, layer.dv) + u + bias
        v = unclipped.clamp(1 - STATE_LIMIT, STATE_LIMIT - 1)
        if overflows:
            overflows.accumulator += int(((a < ACCUMULATOR.low) | (a > ACCUMULATOR.high)).sum())
            overflows.current += int((u != unwrapped).sum())
            overflows.voltage += int((v != unclipped).sum())
        fired = v > layer.threshold * STATE_UNIT
        spikes[step], voltage[step] = fired, v
        v = v.masked_fill(fired, 0)
    return LayerRecording(spikes, voltage)


def _fused_neurons(
    layer: ChipLayer, arriving: Tensor, arriving_steps: int, control: Tensor
) -> LayerRecording:
    shape = (len(control), *arriving.shape[1:])
    spikes, voltage = torch.empty(shape), torch.empty(shape, dtype=torch.int32)
    parameters = torch.stack(
        [DECAY_UNITY - layer.du - 1, DECAY_UNITY - layer.dv, layer.bias << layer.bias_exponent]
    )
    kernels.chip_forward(
        arriving.numpy(),
        arriving_steps,
        control.numpy(),
        parameters.numpy(),
        layer.threshold * STATE_UNIT,
        spikes.numpy(),
        voltage.numpy(),
    )
    return LayerRecording(spikes, voltage)
