"""The chip's arithmetic, exactly. `ChipLayer` gives the equations."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from cqp_deploy.ir.chip import (
    ACCUMULATOR,
    DECAY_UNITY,
    GRADED_SUM,
    STATE_LIMIT,
    STATE_UNIT,
    ChipLayer,
    ChipNetwork,
    Rule,
    is_rounded,
)
from cqp_deploy.ir.connections import CONTROL_ROLES, FEEDBACK_ROLES, INPUT, Connection, Product
from cqp_deploy.ir.graph import depths
from cqp_deploy.simulation import kernels
from cqp_deploy.simulation.products import by_source, skipping_silence, suits_skipping
from cqp_deploy.simulation.recording import LayerRecording, Recording, batch_size_for
from cqp_deploy.simulation.sigma_delta import sigma_delta_neurons
from cqp_deploy.support.limits import MAX_STEPS
from cqp_deploy.support.threads import in_order

_EXACT_IN_FLOAT32 = 2**24
_floats: WeakKeyDictionary[Connection, tuple[Tensor, float]] = WeakKeyDictionary()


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
    return in_order(
        lambda start: simulate_chip(chip, raw[start : start + size]), range(0, len(raw), size)
    )


def chip_batch_size(chip: ChipNetwork) -> int:
    return batch_size_for(chip.period, chip.sizes)


def run_chip(chip: ChipNetwork, frames: Tensor) -> Recording:
    """Run on float `frames`, through the fused kernel wherever a layer is not recurrent."""
    return _run(chip, frames, None, None)


def run_reference(
    chip: ChipNetwork, raw: NDArray[Any], spikes_before: Sequence[Tensor] | None = None
) -> tuple[Recording, list[Overflows]]:
    """Run in plain PyTorch operations, counting overflows: the model that Lava must equal.

    `spikes_before` holds each layer's spikes on the last steps before the period. The chip's reset
    does not clear those that are on their way through feedback or a delay.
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
    messages = torch.from_numpy(
        chip.coding.as_messages(frames.numpy(), chip.steps, chip.input_levels)
    )
    sending_steps = chip.coding.sending_steps(chip.steps)
    largest = float(messages.abs().max())
    recordings: list[LayerRecording] = []
    for index, layer in enumerate(chip.layers):
        inputs, loops = layer.with_roles("input"), layer.with_roles(*FEEDBACK_ROLES)
        parts = [
            _from_input(chip, connection, messages, largest)
            if connection.source == INPUT
            else _from_layer(chip, connection, recordings[connection.source], spikes_before)
            for connection in inputs
        ]
        control = _control_input(chip, index)
        counts = overflows[index] if overflows else None
        if layer.graded or chip.is_sigma_delta:
            recordings.append(_graded_neurons(chip, index, _summed(parts, control), counts))
        elif overflows is None and not layer.with_roles("recurrent"):
            alone = len(parts) == 1
            arriving, steps = parts[0] if alone else (_summed(parts, 0 * control), chip.period)
            recordings.append(_fused_neurons(layer, arriving, steps, control, chip.rule))
        else:
            before = list(spikes_before[index]) if spikes_before else []
            products = {loop: _product(chip, loop) for loop in loops}
            recordings.append(
                _plain_neurons(layer, _summed(parts, control), products, before, counts)
            )
    return Recording(
        messages,
        sending_steps,
        chip.steps,
        tuple(recordings),
        chip.readout,
        chip.layers[-1],
        chip.control_line,
    )


def accumulate(
    connection: Connection, signal: Tensor, largest: float = 1.0, rule: Rule = "lava"
) -> Tensor:
    """One connection's input to each neuron. No value of `signal` is beyond ±`largest`."""
    if rule == "loihi2" and is_rounded(connection):
        return _each_product_rounded(connection, signal, largest)
    if rule == "loihi1" and is_rounded(connection):
        whole = connection.weight >> -connection.exponent
        connection = replace(connection, weight=whole, exponent=0)
    pattern, (weight, largest_sum) = connection.pattern, _as_floats(connection)
    # Float products are much faster than integer ones, and exact while no sum can lose a bit.
    if largest_sum * largest < _EXACT_IN_FLOAT32:
        total = skipping_silence(pattern, weight, signal.float()).round_().to(torch.int32)
    else:
        total = pattern.apply(weight.double(), signal.double()).round_().long().to(torch.int32)
    if connection.exponent >= 0:
        return total.bitwise_left_shift_(connection.exponent)
    return total.bitwise_right_shift_(-connection.exponent)


def _as_floats(connection: Connection) -> tuple[Tensor, float]:
    """Its weights, and the most that they add up to for one target. Every batch needs the same."""
    if connection not in _floats:
        pattern, weight = connection.pattern, connection.weight.float()
        sums = weight.abs().reshape(pattern.target_shape[0], -1).sum(dim=1)
        laid_out = by_source(weight) if suits_skipping(pattern, weight) else weight
        _floats[connection] = laid_out, float(sums.max()) * pattern.fan_in_per_weight
    return _floats[connection]


def _each_product_rounded(connection: Connection, signal: Tensor, largest: float) -> Tensor:
    """Only what is left of an input after whole multiples of `unit` gives a fraction.

    Inputs with the same remainder share their rounded weights, so each remainder is one product.
    """
    unit, signs = 2 ** (-connection.exponent - 1), signal.sign()
    halves = replace(connection, weight=connection.weight // 2, exponent=0)
    multiples, remainders = signal.abs() // unit, signal.abs() % unit
    total = accumulate(halves, signs * multiples, largest)
    for remainder in filter(None, remainders.unique().int().tolist()):
        rounded = halves.weight.sign() * ((halves.weight.abs() * remainder + unit // 2) // unit)
        total += accumulate(replace(halves, weight=rounded), signs * (remainders == remainder))
    return total


def _product(chip: ChipNetwork, connection: Connection, largest: float = 1.0) -> Product:
    """Lava rounds the sum down for each sending process and each delay apart."""
    whole = partial(accumulate, connection, largest=largest, rule=chip.rule)
    if chip.rule != "lava" or not is_rounded(connection):
        return whole
    parts = torch.zeros(1) if connection.delay.at_target else connection.delay.steps
    if connection.source != INPUT:
        parts = parts * MAX_STEPS + chip.layers[connection.source].processes
    masks = [parts == part for part in parts.unique()]
    if len(masks) == 1:
        return whole
    return lambda signal: reduce(torch.add, (whole(signal * mask) for mask in masks))


def _from_input(
    chip: ChipNetwork, connection: Connection, messages: Tensor, largest: float
) -> tuple[Tensor, int]:
    """What arrives, and on how many steps from the first. It has one step if it is constant."""
    product, steps = _product(chip, connection, largest), chip.coding.sending_steps(chip.steps)
    if not connection.delay.longest:
        return product(messages), steps
    sent = messages.new_zeros(chip.period, *messages.shape[1:])
    sent[:steps] = messages
    return connection.carry(sent, chip.period, product), chip.period


def _from_layer(
    chip: ChipNetwork, connection: Connection, sent: LayerRecording, before: Sequence[Tensor] | None
) -> tuple[Tensor, int]:
    spikes = sent.spikes
    if before and connection.delay.longest:
        spikes = torch.cat([before[connection.source], spikes])
    largest = float(spikes.abs().max()) if sent.graded else 1.0
    arriving = connection.carry(spikes, len(spikes), _product(chip, connection, largest))
    return arriving[-chip.period :], chip.period


def _summed(parts: list[tuple[Tensor, int]], control: Tensor) -> Tensor:
    total = control[:, None].repeat(1, parts[0][0].shape[1], 1)
    for arriving, steps in parts:
        total[:steps] += arriving
    return total


def decay(state: Tensor, rate: Tensor) -> Tensor:
    """Exact in float64, whose cast rounds toward zero, and faster than an integer division."""
    return (state * (1 - rate.double() / DECAY_UNITY)).to(torch.int32)


def wrap(current: Tensor) -> Tensor:
    """Lava takes off one turn of the 24-bit range at most, and keeps +2^23 rather than −2^23."""
    if not _leaves(current, 1 - STATE_LIMIT, STATE_LIMIT):
        return current
    turns = (current > STATE_LIMIT).int() - (current <= -STATE_LIMIT).int()
    return current - turns * 2 * STATE_LIMIT


def _leaves(values: Tensor, low: int, high: int) -> int:
    """How many values lie outside a range. Usually none do, which is quick to see."""
    least, most = values.aminmax()
    return 0 if low <= least and most <= high else int(((values < low) | (values > high)).sum())


def _control_input(chip: ChipNetwork, index: int) -> Tensor:
    total = torch.zeros(chip.period, chip.layers[index].size, dtype=torch.int32)
    for connection in chip.layers[index].with_roles(*CONTROL_ROLES):
        line = chip.control_line(index, connection.role)[:, None]
        total += accumulate(connection, line, rule=chip.rule)
    return total


def _graded_neurons(
    chip: ChipNetwork, index: int, arriving: Tensor, overflows: Overflows | None
) -> LayerRecording:
    if chip.is_sigma_delta:
        depth = depths(chip.layers)[index]
        recorded = sigma_delta_neurons(chip.layers[index], arriving, depth, chip.drifts)
    else:
        recorded = LayerRecording(arriving.clamp(min=0).float(), arriving, graded=True)
    if overflows:
        overflows.accumulator += _leaves(recorded.voltage, GRADED_SUM.low, GRADED_SUM.high)
    return recorded


def _plain_neurons(
    layer: ChipLayer,
    arriving: Tensor,
    feedback: dict[Connection, Product],
    sent: list[Tensor],
    overflows: Overflows | None,
) -> LayerRecording:
    """`sent` starts as the layer's spikes before the period, and grows with each step."""
    bias = layer.bias << layer.bias_exponent
    u = v = torch.zeros_like(arriving[0])
    spikes, voltage = torch.empty(arriving.shape), torch.empty_like(arriving)
    for step, a in enumerate(arriving):
        for connection, product in feedback.items() if sent else ():
            a = a + connection.carry_last(sent, product)
        unwrapped = decay(u, layer.du + 1) + a * STATE_UNIT
        u = wrap(unwrapped)
        unclipped = decay(v, layer.dv) + u + bias
        v = unclipped.clamp(1 - STATE_LIMIT, STATE_LIMIT - 1)
        if overflows:
            overflows.accumulator += _leaves(a, ACCUMULATOR.low, ACCUMULATOR.high)
            overflows.current += _leaves(unwrapped, 1 - STATE_LIMIT, STATE_LIMIT)
            overflows.voltage += _leaves(unclipped, 1 - STATE_LIMIT, STATE_LIMIT - 1)
        fired = v > layer.threshold * STATE_UNIT
        spikes[step], voltage[step] = fired, v
        sent.append(spikes[step])
        v = v * ~fired
    return LayerRecording(spikes, voltage)


def _fused_neurons(
    layer: ChipLayer, arriving: Tensor, arriving_steps: int, control: Tensor, rule: Rule
) -> LayerRecording:
    """In NumPy: each of PyTorch's operations, however small, hands Python's lock to other threads."""
    shape = (len(control), *arriving.shape[1:])
    spikes, voltage = np.empty(shape, np.float32), np.empty(shape, np.int32)
    reset = np.zeros(layer.size, np.int32)
    for connection in layer.with_roles("reset"):
        reset += accumulate(connection, torch.ones(layer.size), rule=rule).numpy()
    kept = (DECAY_UNITY - layer.du.numpy() - 1, DECAY_UNITY - layer.dv.numpy())
    parameters = np.stack([*kept, layer.bias.numpy() << layer.bias_exponent, reset])
    threshold = layer.threshold * STATE_UNIT
    kernels.chip_forward(
        arriving.numpy(), arriving_steps, control.numpy(), parameters, threshold, spikes, voltage
    )
    return LayerRecording(torch.from_numpy(spikes), torch.from_numpy(voltage))
