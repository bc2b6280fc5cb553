"""Read hand-written neurons, or a hand-written leaky readout, as a kind of neuron and its input."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from cqp_deploy.importers.live.elementwise import COUNTING
from cqp_deploy.importers.live.lineage import ancestors
from cqp_deploy.importers.live.tape import Value
from cqp_deploy.importers.live.trace import Trace
from cqp_deploy.importers.live.tracing import OverTimeError
from cqp_deploy.importers.live.written import refusing
from cqp_deploy.importers.live.written.bounded import (
    Bounds,
    bounded_fits,
    bounds_of,
    charges_alike,
    without_clippings,
)
from cqp_deploy.importers.live.written.equations import FIRING, SILENT
from cqp_deploy.importers.live.written.filters import without_filter
from cqp_deploy.importers.live.written.fitting import Bench, Fit, distinct, fires_alike, fits
from cqp_deploy.importers.live.written.flow import Flow, is_weighted
from cqp_deploy.importers.live.written.piece import Inlet, Piece, piece_of
from cqp_deploy.importers.parts import UnsupportedError, all_of, image_shape, unsupported
from cqp_deploy.ir.connections import INPUT, Connection, Delay
from cqp_deploy.ir.geometry import Shape
from cqp_deploy.ir.neurons.base import Neuron
from cqp_deploy.ir.signals import OWN_SPIKES, Signal, total

SignalAt = Callable[[Value, Tensor, int, bool], Signal]
"""The signal for some elements of a value, with its delays counted from a step. It may be asked for
only the two most recent steps."""
_LONGEST_LEAD = 3
_FEW_SORTS = 32


@dataclass(frozen=True, eq=False)
class Reading:
    """What the neurons send reaches the module's next layer `lead` steps later.

    What the module compares with 0 is `gain` times the distance to their threshold, within `bounds`.
    """

    signal: Signal
    neuron: Neuron
    lead: int
    gain: float
    bounds: Bounds | None


def read_neurons(seen: Trace, name: str, signal_at: SignalAt) -> Reading:
    firing, shape = seen.written.groups[name], seen.tape.neurons[name].outputs.shape[1:]
    piece = piece_of(seen.written, firing.thresholds, firing.first, math.prod(shape), name)
    return _read(seen, replace(piece, most=firing.most), name, image_shape(shape), signal_at)


def read_readout(seen: Trace, voltages: list[Value], signal_at: SignalAt) -> Reading:
    size = math.prod(voltages[-1].shape) // seen.layout.batch
    piece = piece_of(seen.written, voltages, seen.steps - len(voltages), size, "")
    return _read(seen, piece, voltages[-1].scope or "readout", (size,), signal_at)


def readout_states(seen: Trace) -> Iterator[list[Value]]:
    """Each variable after the last neurons that is carried from step to step, on all its steps."""
    written, last = seen.written, set(ancestors(seen.results))
    inner = set(ancestors(calls.last_input for calls in seen.tape.neurons.values()))
    by_site = defaultdict(list)
    for value in written.values:
        outer = written.outer(value)
        if outer.neurons and outer not in inner and value not in written.owners:
            by_site[value.site].append(value)
    flow = Flow(written.values)
    for series in by_site.values():
        is_sum = series[-1].is_elementwise and len(series[-1].operands) > 1
        is_used = any(written.outer(value) in last for value in series)
        has_samples = math.prod(series[-1].shape) % seen.layout.batch == 0  # a loss has none
        if is_sum and is_used and has_samples and 1 < len(series) <= seen.steps:
            reached = flow.onward(series[-2:-1], lambda value: not is_weighted(value))
            yield from [series] if series[-1] in reached else []


def _read(seen: Trace, piece: Piece, name: str, shape: Shape, signal_at: SignalAt) -> Reading:
    if call := refusing.mixing_call(piece, seen.written):
        problem = f"neurons whose states may act on each other, through {call}"
        remedy = (
            "Use elementwise calls on their state, and let them reach each other only by spikes."
        )
        raise unsupported({name: problem}, remedy)
    try:
        found = [_signal(seen, inlet, signal_at) for inlet in piece.inlets]
    except UnsupportedError as refusal:
        raise all_of([refusal, *_own_refusals(seen, piece, name, math.prod(shape))]) from None
    signals = [signal.reshaped(name, shape) for signal, _ in found]
    piece = replace(piece, filters=tuple(decay for _, decay in found))
    resting = torch.stack([_resting(signal) for signal in signals])
    delays = [int(t.delay.steps.min()) for x in signals for t in x.terms if t.source != OWN_SPIKES]
    leads = range(1 + min(_LONGEST_LEAD * piece.fires, piece.first, *delays))
    samples, sorts = distinct(piece, resting)
    if len(samples) > 2 * _FEW_SORTS:  # a refusal tries every kind, and shows as well on a few
        _first_fit(seen, _bench(piece, resting, _few(samples)), name, leads)
    fit, gain, bounds = _first_fit(seen, _bench(piece, resting, samples), name, leads)
    fit, bounds = fit.select(sorts), bounds and bounds.select(sorts)
    parts = [x.scale(name, gain) for x, gain in zip(signals, fit.gains, strict=True)]
    parts += [Signal.feedback(shape).scale(name, fit.own)] if fit.own.any() else []
    # The layer is named after the weights that feed it, and not after its feedback.
    signal = total(name, sorted(parts, key=lambda part: part.feeds_back))
    terms = tuple(_earlier(term, fit.lead) for term in signal.terms)
    signal = replace(signal, terms=terms).scale(name, torch.ones(1), fit.bias - _resting(signal))
    return Reading(signal, fit.neuron, fit.lead, gain, bounds)


def _bench(piece: Piece, resting: Tensor, neurons: Tensor) -> Bench:
    return Bench(piece.select(neurons), resting[:, neurons])


def _few(neurons: Tensor) -> Tensor:
    return neurons[:: max(1, len(neurons) // _FEW_SORTS)]


def _own_refusals(seen: Trace, piece: Piece, name: str, size: int) -> list[UnsupportedError]:
    """Of neurons whose input is refused, so that their user learns of both at once."""
    samples, _ = distinct(piece, resting := torch.zeros(len(piece.inlets), size).double())
    bench = _bench(piece, resting, _few(samples))
    try:
        _first_fit(seen, bench, name, range(1 + min(_LONGEST_LEAD, piece.first)))
    except UnsupportedError as refusal:
        return [refusal]
    return []


def _first_fit(
    seen: Trace, bench: Bench, name: str, leads: range
) -> tuple[Fit, float, Bounds | None]:
    piece, faults = bench.piece, list[str | None]()
    kinds, shape = FIRING if piece.fires else SILENT, (len(bench.unit),)
    for fit in fits(bench, bench.trial(bench.forced_spikes()), kinds, leads):
        faults.append(next(fit.neuron.faults(shape, shape), None))
        if not faults[-1] and (not piece.fires or fires_alike(bench, fit)):
            return fit, piece.gain, None
    if piece.fires and (unclipped := without_clippings(bench)):
        bounds = bounds_of(unclipped)
        for free in fits(unclipped, unclipped.trial(unclipped.forced_spikes()), kinds, leads):
            for fit in bounded_fits(unclipped, free, bounds):
                if fires_alike(unclipped, fit) and charges_alike(unclipped, fit, bounds):
                    return fit, unclipped.piece.gain, bounds
        if (
            piece.ends[0].value.operation in COUNTING
            and refusing.bend(bench) in piece.ends[0].inputs.values()
        ):
            bench = unclipped  # a limit on the count is no fault
    what = "neurons" if piece.fires else "non-spiking neurons"
    if faults and all(faults):
        problem = f"a layer of {what} that {faults[0]}"
    else:
        problem = f"{what} that {refusing.cause(bench, kinds, leads, seen.tape.draws)}"
    line = piece.ends[-1].value.line
    raise unsupported({name: f"at {line}: {problem}" if line else problem}, refusing.REMEDY)


def _signal(seen: Trace, inlet: Inlet, signal_at: SignalAt) -> tuple[Signal, float]:
    """What the inlet brings, and the decay of a filter on its way.

    The input counts from step 0, so an inlet that begins later has it with a delay.
    """
    node = inlet.nodes[-1]
    try:
        signal, decay = (
            signal_at(seen.written.outer(node.value), node.wanted, node.step, False),
            0.0,
        )
        if 1 < node.step <= max((term.delay.longest for term in signal.terms), default=0):
            signal, decay = without_filter(signal) or (signal, decay)
    except OverTimeError:
        node = inlet.nodes[:4][-1]
        recent = signal_at(seen.written.outer(node.value), node.wanted, node.step, True)
        if not (filtered := without_filter(recent)):
            raise
        signal, decay = filtered
    late = (
        _earlier(term, min(0, term.delay.longest - inlet.first)) if term.source == INPUT else term
        for term in signal.terms
    )
    return replace(signal, terms=tuple(late)), decay


def _earlier(term: Connection, steps: int) -> Connection:
    if term.source == OWN_SPIKES or not steps:
        return term
    return replace(term, delay=Delay.of(term.delay.steps - steps, term.delay.at_target))


def _resting(signal: Signal) -> Tensor:
    """What arrives while nothing fires."""
    if not signal.max_of:
        return signal.bias
    by_channel = signal.bias.view(signal.shape[0], -1)[:, 0]
    return by_channel.repeat_interleave(signal.size // signal.shape[0])
