"""The chip's arithmetic, exactly. `ChipLayer` and its neurons give the equations."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial, reduce
from typing import Any
from weakref import WeakKeyDictionary

import torch
from numpy.typing import NDArray
from torch import Tensor

from cqp_deploy.ir.chip import ChipNetwork, Rule, is_rounded
from cqp_deploy.ir.circuits import part_numbers
from cqp_deploy.ir.connections import CONTROL_ROLES, FEEDBACK_ROLES, INPUT, Connection, Product
from cqp_deploy.ir.graph import quiet_steps
from cqp_deploy.ir.neurons.chip import Arriving, Overflows
from cqp_deploy.ir.neurons.circuit import LINES, parts_of
from cqp_deploy.ir.neurons.running import Activity, Feedback
from cqp_deploy.simulation import dense_layers
from cqp_deploy.simulation.dense_kernel import DenseLif
from cqp_deploy.simulation.products import by_source, quick_product, suits_skipping
from cqp_deploy.simulation.recording import Recording, trace_of
from cqp_deploy.simulation.state import AT_REST, State
from cqp_deploy.simulation.workload import batch_size_for
from cqp_deploy.support.limits import MAX_STEPS

EXACT_IN_FLOAT32 = 2**24
_LARGEST_LOOP = 2048  # neurons whose feedback a circuit's kernel takes as a full matrix
_floats: WeakKeyDictionary[Connection, tuple[Tensor, float]] = WeakKeyDictionary()
_dense: WeakKeyDictionary[ChipNetwork, dict[int, DenseLif | None]] = WeakKeyDictionary()

_Sent = dict[int, tuple[Tensor, int, float]]
"""For each source: its signal, on how many steps it sends, and its largest value."""


def run(
    chip: ChipNetwork,
    messages: Tensor,
    state: State | None = None,
    overflows: list[Overflows] | None = None,
) -> tuple[Recording, State]:
    """Run a piece of a series, as steps × samples × inputs. Without `state`, it is the first.

    The control lines repeat with each period, but no neuron is reset.
    """
    if state is None and chip.stream:
        state = at_first_frame(chip).repeated(messages.shape[1])
    if state is None:  # a sigma-delta neuron has sent its bias before a sample reaches it
        blank = run_chip(chip, torch.zeros(chip.steps, 1, chip.sizes[0]))
        state = State(AT_REST.after(chip.layers, blank).neurons)
    piece = range(state.time, state.time + len(messages))
    recording = _record(chip, messages.float(), state, piece, overflows)
    return recording, state.after(chip.layers, recording)


def at_first_frame(chip: ChipNetwork) -> State:
    """A stream's state. No reset clears what a layer did until the first frame had reached it."""
    lag, silence = max(chip.depths), torch.zeros(1, 1, chip.sizes[0])
    primed = State({n: x.neuron.primed(chip.depths[n]) for n, x in enumerate(chip.layers)})
    signals, neurons = {INPUT: silence.repeat(lag, 1, 1)}, {}
    for index, depth in enumerate(chip.depths):
        sent = {n: (x[-depth:], depth, float(x.abs().max())) for n, x in signals.items()}
        done = _activity(chip, index, sent, primed, range(-depth, 0), None)
        signals[index] = torch.nn.functional.pad(done.sent, (0, 0, 0, 0, lag - depth, 0))
        neurons[index] = done.state
    reaches = {source: quiet_steps(chip.layers, source) for source in signals}
    return State(neurons, {n: signals[n][-reach:] for n, reach in reaches.items() if reach})


def simulate_chip(chip: ChipNetwork, raw: NDArray[Any]) -> Recording:
    """Run whole, unscaled samples over the whole period."""
    return run_chip(chip, torch.from_numpy(chip.coding.frames(raw, chip.steps)))


def dense_chain(chip: ChipNetwork) -> list[DenseLif]:
    """Its layers, if the dense kernel runs them all and each hears only the one before."""
    layers = [_as_dense(chip, index) for index in range(len(chip.layers))]
    is_chain = all(x.incoming[0].source == n - 1 for n, x in enumerate(chip.layers))
    return list(filter(None, layers)) if is_chain and all(layers) else []


def chain_output(chip: ChipNetwork, raw: NDArray[Any]) -> Tensor:
    """`simulate_chip(chip, raw).output` for a `dense_chain`, with nothing else recorded."""
    last = dense_layers.last_activity(chip, dense_chain(chip), raw)
    return trace_of(last, chip.readout, chip.layers[-1]).contiguous()


def chip_batch_size(chip: ChipNetwork) -> int:
    return batch_size_for(chip.period, chip.sizes)


def run_chip(
    chip: ChipNetwork,
    frames: Tensor,
    state: State = AT_REST,
    overflows: list[Overflows] | None = None,
) -> Recording:
    """Run one period on float `frames`. The neurons start afresh, so `state` has only messages."""
    coding = chip.coding
    messages = torch.from_numpy(coding.as_messages(frames.numpy(), chip.steps, chip.input_levels))
    if chip.stream:
        return run(chip, messages, None, overflows)[0]
    return _record(chip, messages, state, None, overflows)


def run_reference(
    chip: ChipNetwork, raw: NDArray[Any], spikes_before: Sequence[Tensor] = ()
) -> tuple[Recording, list[Overflows]]:
    """Run each neuron's own `step`, counting overflows: the model that Lava must equal.

    `spikes_before` holds each wired layer's spikes on the last steps before the period. The chip's
    reset does not clear those that are on their way through feedback or a delay.
    """
    overflows = [Overflows() for _ in chip.layers]
    frames = torch.from_numpy(chip.coding.frames(raw, chip.steps))
    state = _after(chip, spikes_before) if spikes_before else AT_REST
    return run_chip(chip, frames, state, overflows), overflows


def _after(chip: ChipNetwork, spikes: Sequence[Tensor]) -> State:
    state = State()
    for index, (layer, numbers) in enumerate(
        zip(chip.layers, part_numbers(chip.layers), strict=True)
    ):
        own = [spikes[number] for number in numbers]
        signs = [part.sign for part in parts_of(layer.neuron)] or [1]
        state.lines[index] = torch.cat([s * x for s, x in zip(signs, own, strict=True) if s], dim=1)
        if held := layer.neuron.having_sent([each[-1] for each in own]):
            state.neurons[index] = held
    return state


def _record(
    chip: ChipNetwork,
    messages: Tensor,
    state: State,
    piece: range | None,
    overflows: list[Overflows] | None = None,
) -> Recording:
    """Run the steps of `piece`, or else one period."""
    steps = len(piece) if piece else chip.period
    sending = steps if piece else chip.coding.sending_steps(chip.steps)
    sent: _Sent = {INPUT: (messages, sending, float(messages.abs().max()))}
    found: list[Activity] = []
    for index in range(len(chip.layers)):
        done = _activity(chip, index, sent, state, piece, overflows[index] if overflows else None)
        sent[index] = done.sent, steps, 1.0 if done.is_binary else float(done.sent.abs().max())
        found.append(done)
    counted, control_line = steps if piece else chip.steps, partial(chip.control_line, steps=piece)
    last = chip.layers[-1]
    return Recording(messages, sending, counted, tuple(found), chip.readout, last, control_line)


def run_layer(
    chip: ChipNetwork, index: int, signals: Mapping[int, Tensor], overflows: Overflows | None = None
) -> Activity:
    """One period of one layer. `signals` has the messages of its sources on the steps that count."""

    def from_first_sender(source: int, signal: Tensor) -> Tensor:
        others = _senders(chip, source) - 1
        return torch.nn.functional.pad(signal, (0, 0, 0, others * signal.shape[1]))

    sent = {
        source: (from_first_sender(source, signal), chip.steps, float(signal.abs().max()))
        for source, signal in signals.items()
    }
    if INPUT in sent:
        sent[INPUT] = sent[INPUT][0], chip.coding.sending_steps(chip.steps), sent[INPUT][2]
    return _activity(chip, index, sent, AT_REST, None, overflows)


def _activity(
    chip: ChipNetwork,
    index: int,
    sent: _Sent,
    state: State,
    piece: range | None,
    overflows: Overflows | None,
) -> Activity:
    layer, steps = chip.layers[index], len(piece) if piece else chip.period
    is_afresh = not (piece or index in state.neurons or index in state.lines)
    if is_afresh and not overflows and (dense := _as_dense(chip, index)):
        signal, sending, _ = sent[layer.incoming[0].source]
        return dense_layers.activity(dense, layer.size, signal, sending)
    parts = [_sums(chip, c, *sent[c.source], steps, state) for c in layer.with_roles("input")]
    arriving = Arriving(parts, _control(chip, index, piece), _feedback(chip, index, state))
    if layer.neuron.is_circuit:
        lines = torch.stack([chip.control_line(index, role, piece) for role in LINES], dim=1)
        arriving = replace(arriving, lines=lines.int(), to_nearest=chip.rule == "loihi2")
    if piece or index in state.neurons:
        return layer.neuron.run(state.neurons.get(index, ()), arriving, overflows)
    return layer.neuron.run_period(chip.depths[index], arriving, overflows)


def _control(chip: ChipNetwork, index: int, piece: range | None) -> Tensor:
    layer = chip.layers[index]
    control = torch.zeros(len(piece) if piece else chip.period, layer.size, dtype=torch.int32)
    for connection in layer.with_roles(*CONTROL_ROLES):
        line = chip.control_line(index, connection.role, piece)[:, None]
        control += accumulate(connection, line, rule=chip.rule)
    return control


def _as_dense(chip: ChipNetwork, index: int) -> DenseLif | None:
    known = _dense.setdefault(chip, {})
    if index not in known:
        known[index] = _for_dense_kernel(chip, index)
    return known[index]


def _for_dense_kernel(chip: ChipNetwork, index: int) -> DenseLif | None:
    """It takes one matrix with no delay, whose sum is rounded once, and no feedback but a reset."""
    layer = chip.layers[index]
    (first, *others), lif = layer.with_roles("input"), layer.neuron.lif_constants()
    if others or not (lif and dense_layers.suits_kernel(first)) or _senders(chip, first.source) > 1:
        return None
    if is_rounded(first):
        is_divided = first.source != INPUT and chip.layers[first.source].processes.any()
        if is_divided or chip.rule != "lava":
            return None
    feedback = _feedback(chip, index, AT_REST)
    if (reset := feedback.weights if feedback else torch.zeros(layer.size)) is None:
        return None
    return dense_layers.dense_lif(first, _control(chip, index, None), (*lif[0], reset), lif[1])


def _sums(
    chip: ChipNetwork,
    connection: Connection,
    signal: Tensor,
    sending: int,
    largest: float,
    steps: int,
    state: State,
) -> tuple[Tensor, int]:
    """What arrives, and on how many steps from the first. `signal` is sent on `sending` of them."""
    if not connection.delay.longest:
        return _product(chip, connection, largest)(signal), sending
    if connection.source in state.lines:
        largest = max(largest, float(state.lines[connection.source].abs().max()))
    padded = signal.new_zeros(steps, *signal.shape[1:])
    padded[:sending] = signal
    return state.carry(connection, padded, steps, _product(chip, connection, largest)), steps


def _feedback(chip: ChipNetwork, index: int, state: State) -> Feedback | None:
    layer = chip.layers[index]
    if not (loops := {c: _product(chip, c) for c in layer.with_roles(*FEEDBACK_ROLES)}):
        return None
    first, *others = loops
    only_resets = first.role == "reset" and not others
    feedback = Feedback(
        lambda sent: reduce(torch.add, (c.carry_last(sent, summed) for c, summed in loops.items())),
        state.sent_before(index),
        accumulate(first, torch.ones(layer.size), rule=chip.rule) if only_resets else None,
    )
    return _as_matrix(chip, index, feedback) if layer.neuron.is_circuit else feedback


def _as_matrix(chip: ChipNetwork, index: int, feedback: Feedback) -> Feedback:
    """For a circuit's kernel, which adds up one row for each spike and rounds that sum once."""
    layer = chip.layers[index]
    loop, *others = layer.with_roles(*FEEDBACK_ROLES)
    rounds_sum = chip.rule == "lava" and is_rounded(loop)
    is_divided = len(layer.neuron.signs) > 1 or bool(layer.processes.any())
    if others or loop.delay.longest or layer.size > _LARGEST_LOOP or (rounds_sum and is_divided):
        return replace(feedback, weights=None)
    unrounded = replace(loop, exponent=0) if rounds_sum else loop
    rows = accumulate(unrounded, torch.eye(layer.size), rule=chip.rule).contiguous()
    return replace(feedback, weights=rows, shift=-loop.exponent if rounds_sum else 0)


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
    if largest_sum * largest >= EXACT_IN_FLOAT32:
        total = connection.weighted(weight.double(), signal.double()).round_().long()
    elif connection.delay.per_synapse:
        total = connection.weighted(weight, signal.float())
    else:
        total = quick_product(pattern, weight, signal.float()).round_()
    total = total.to(torch.int32)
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


def _senders(chip: ChipNetwork, source: int) -> int:
    return 1 if source == INPUT else len(chip.layers[source].neuron.signs)


def _product(chip: ChipNetwork, connection: Connection, largest: float = 1.0) -> Product:
    """Of what a source has `sent`, in which several senders lie along the axis of the samples."""
    each = _product_by_process(chip, connection, largest)
    if (senders := _senders(chip, connection.source)) == 1:
        return each
    return lambda signal: each(signal).unflatten(-2, (senders, -1)).sum(dim=-3, dtype=torch.int32)


def _product_by_process(chip: ChipNetwork, connection: Connection, largest: float) -> Product:
    """Lava rounds the sum down for each sending process and each delay apart."""
    whole = partial(accumulate, connection, largest=largest, rule=chip.rule)
    if chip.rule != "lava" or not is_rounded(connection):
        return whole
    if connection.delay.per_synapse:
        return _delays_apart(chip, connection, largest)
    parts = torch.zeros(1) if connection.delay.at_target else connection.delay.steps
    if connection.source != INPUT:
        parts = parts * MAX_STEPS + chip.layers[connection.source].processes
    masks = [parts == part for part in parts.unique()]
    if len(masks) == 1:
        return whole
    return lambda signal: reduce(torch.add, (whole(signal * mask) for mask in masks))


def _delays_apart(chip: ChipNetwork, connection: Connection, largest: float) -> Product:
    reach = connection.delay.longest
    parts = [
        (c.delay.longest, _product_by_process(chip, c, largest)) for c in connection.by_delay()
    ]
    return lambda signal: reduce(
        torch.add, (summed(signal[reach - late : len(signal) - late]) for late, summed in parts)
    )
