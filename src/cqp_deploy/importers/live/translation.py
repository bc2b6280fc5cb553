"""The layers of a recorded run, and their check beside the module that they came from."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import islice, permutations
from statistics import mode
from typing import Literal

import torch
from torch import Tensor

from cqp_deploy.importers.live.along_time import last_step, refuse_other_lengths, when_sent
from cqp_deploy.importers.live.contraction import Contraction
from cqp_deploy.importers.live.frameworks import WEIGHTED_PARTS, ByClassError
from cqp_deploy.importers.live.lineage import ancestors, is_record, nonlinear
from cqp_deploy.importers.live.probing import Prober
from cqp_deploy.importers.live.tape import POOLS, WEIGHTS, NeuronCalls, Value
from cqp_deploy.importers.live.trace import Trace
from cqp_deploy.importers.live.tracing import Tracer, over_time
from cqp_deploy.importers.live.written.bounded import Bounds
from cqp_deploy.importers.live.written.reading import read_neurons, read_readout, readout_states
from cqp_deploy.importers.parts import (
    UnsupportedError,
    add_neurons,
    all_of,
    image_shape,
    unsupported,
)
from cqp_deploy.ir.builder import GraphBuilder
from cqp_deploy.ir.connections import INPUT
from cqp_deploy.ir.network import Layer
from cqp_deploy.ir.neurons.lif import Lif
from cqp_deploy.ir.neurons.running import Activity
from cqp_deploy.ir.pooling import max_pool
from cqp_deploy.ir.signals import OWN_SPIKES, Signal
from cqp_deploy.simulation.float_model import run_in_turn, run_layer, sources_of
from cqp_deploy.support.errors import InputError
from cqp_deploy.support.machine import release_freed_memory
from cqp_deploy.support.notes import Note
from cqp_deploy.support.progress import track

# Float sums in another order can tip a voltage at its threshold. In a large layer some always do.
_SAMPLES_THAT_MAY_DIFFER = 0.28
_NEURONS_THAT_MAY_DIFFER = 1e-3
_MOST_READOUT_STATES = 4
_ONCE_A_STEP = "Give each layer neurons of its own, and call them once on every step."
AnswerSource = Literal["neurons", "layer", "layer on totals", "all that is linear"] | list[Value]
"""What gives the answer: the last neurons; what follows them on each step, as a layer of its own;
weights that follow a sum over the steps, which are the same as weights on each step; a layer
that also joins branches or resamples; or the voltage, on each step, of a leaky readout that is
written by hand."""


class LayersError(UnsupportedError):
    """Some layers cannot be read, whatever gives the answer."""


class OtherCurrentError(InputError):
    """Neurons get another input in the import than in the module."""


@dataclass(frozen=True, eq=False)
class NeuronGroup:
    """The module's neurons `name`, the layer that gives their spikes, and what feeds them.

    Those that are written by hand have a `threshold`, whose distance they scale by `gain` and
    may clip to `bounds`. Their layer runs `lead` steps ahead of them.
    """

    name: str
    kind: str
    layer: int
    signal: Signal
    threshold: Tensor | None = None
    lead: int = 0
    gain: float = 1.0
    bounds: Bounds | None = None

    def __post_init__(self) -> None:
        # It is kept for as long as the module, and float64 would take most of a large import's memory.
        terms = tuple(replace(term, weight=term.weight.float()) for term in self.signal.terms)
        object.__setattr__(self, "signal", replace(self.signal, terms=terms))

    def ahead(self, recorded: Tensor) -> Tensor:
        """What the module's neurons did, on the steps of the layer."""
        if not self.lead:
            return recorded
        return torch.cat([recorded[self.lead :], 0 * recorded[: self.lead]])


@dataclass(frozen=True, eq=False)
class Translation:
    """A module as layers. A ReLU network has no `groups`."""

    layers: tuple[Layer, ...]
    groups: list[NeuronGroup]
    notes: list[Note]
    leak: float = 0.0  # of an answer in which earlier steps count less

    def last_beside(self, seen: Trace) -> Activity:
        """What the last layer does on the spikes that the module's own neurons gave."""
        last = len(self.layers) - 1
        sources = sources_of(self.layers, last)
        parts = [
            run_layer(self.layers, last, self._sent(sources, part), seen.steps)[1]
            for part in self._in_parts(seen, last, sources)
        ]
        spikes, voltage = zip(*((part.spikes, part.voltage) for part in parts), strict=True)
        return Activity(torch.cat(spikes, dim=1), torch.cat(voltage, dim=1))

    def check(self, seen: Trace) -> None:
        """Each layer gets the original's input, and must give the original's current and spikes."""
        for group in self.groups:
            sources = sources_of(self.layers, group.layer)
            sources |= {term.source for term in group.signal.terms} - {OWN_SPIKES}
            parts = self._in_parts(seen, group.layer, sources)
            offs, differing, wrongs = zip(
                *(self._faults(group, sources, x) for x in parts), strict=True
            )
            is_off, differs = torch.stack(offs).any(dim=0), torch.stack(differing).any(dim=0)
            wrong = torch.cat(wrongs)
            few_samples = float(wrong.any(dim=1).float().mean()) <= _SAMPLES_THAT_MAY_DIFFER
            few_neurons = float(wrong.float().mean()) <= _NEURONS_THAT_MAY_DIFFER
            differ = f"Run side by side, the module and its import differ at '{group.name}' ({group.kind})"
            if is_off.any():
                reach = max(term.delay.longest for term in group.signal.terms)
                if group.threshold is None and reach < seen.steps and not is_off[reach:].any():
                    raise InputError(
                        f"{differ}: it gets other input on its first {reach} step(s). A bias comes "
                        "before a delay there, or a delay starts from something other than zeros. On "
                        "the chip a bias acts from the first step, and nothing is under way when a "
                        "series starts.",
                        "Add the bias and any batch norm after the delay, and pad with zeros.",
                    )
                late_bias, its_remedy = "", ""
                if _first_step(is_off, group) <= reach:
                    late_bias = " Or a bias comes before a delay, and so starts late."
                    its_remedy = " Add the bias after the delay."
                raise OtherCurrentError(
                    f"{differ}: it gets other input, first on step {_first_step(is_off, group)}. Its "
                    "constants, its weights or the layers before it change from step to step or from "
                    f"sample to sample, or draw random numbers.{late_bias}",
                    f"Apply the same layers with the same weights on every step.{its_remedy}",
                )
            if not (few_samples or few_neurons):
                raise ByClassError(
                    f"{differ}: it gets the same input, but fires otherwise, first on step "
                    f"{_first_step(differs, group)}. Either forward() sets its state, or it has an "
                    "option or a method of its own that the import lacks.",
                    "Give all samples the same starting voltage and then leave the state to the "
                    "neurons, or use their plain class.",
                )

    def _faults(self, group: NeuronGroup, sources: set[int], seen: Trace) -> tuple[Tensor, ...]:
        """The steps with another input, those with other spikes, and each sample's wrong neurons."""
        if seen.layout.is_large:
            release_freed_memory()
        signals, known = self._sent(sources, seen), seen.steps - group.lead
        own = run_layer(self.layers, group.layer, signals, seen.steps)[1]
        own = replace(own, voltage=torch.empty(0)) if group.threshold is None else own
        spikes = self._theirs(group, seen) if group.layer in self._firing else own.spikes
        differs = (own.spikes != spikes)[:known]
        if group.threshold is None:
            if group.signal.feeds_back:
                signals[OWN_SPIKES] = torch.cat([0 * spikes[:1], spikes[:-1]])
            del own, spikes
            current = seen.inputs(group.name)
            allowed = 100 * seen.precision * (1 + max(float(x.abs().max()) for x in current))
            is_off = ~((_current(group.signal, signals, seen.steps) - current).abs_() <= allowed)
        else:
            levels = group.gain * (own.voltage - group.threshold)[:known]
            levels = levels.clamp(group.bounds.low, group.bounds.high) if group.bounds else levels
            is_off = _off_before_spikes(levels, group, seen, differs)
            if differs.any():
                differs = differs & ~_after_a_tie(levels, group, seen, differs)
        off, other = is_off.numpy(), differs.numpy()  # NumPy's `any` is many times as fast
        found = off.any(axis=(1, 2)), other.any(axis=(1, 2)), other.any(axis=0)
        return tuple(map(torch.from_numpy, found))

    @property
    def _firing(self) -> dict[int, NeuronGroup]:
        return {x.layer: x for x in self.groups if self.layers[x.layer].sends != "nothing"}

    def _theirs(self, group: NeuronGroup, seen: Trace) -> Tensor:
        return group.ahead(self.spikes_of(group, seen))

    def _needed(self, sources: set[int]) -> set[int]:
        """With all that feeds them, back to the input or to neurons that the module has too."""
        needed, firing = set(sources), self._firing
        for index in reversed(range(len(self.layers))):
            if index in needed and index not in firing:
                needed |= sources_of(self.layers, index)
        return needed

    def _in_parts(self, seen: Trace, index: int, sources: set[int]) -> list[Trace]:
        numbers = {index - self.layers[index].neuron.reads_currents, *self._needed(sources)}
        return seen.in_parts(max(self.layers[n].size for n in numbers - {INPUT}))

    def _sent(self, sources: set[int], seen: Trace) -> dict[int, Tensor]:
        """What the module's neurons sent. The layers between them are ours, and are run."""
        needed, firing = self._needed(sources), self._firing
        given = {n: self._theirs(firing[n], seen) for n in needed & firing.keys()}
        if INPUT in needed:  # a constant input is multiplied only once
            frames = seen.frames[: seen.steps]
            given[INPUT] = frames[:1] if (frames == frames[:1]).all() else frames
        found = {n: given[n] for n in sources & given.keys()}

        def keep(index: int, _: Tensor, done: Activity) -> None:
            found.update({index: done.spikes} if index in sources else {})

        run_in_turn(self.layers, given, seen.steps, keep, sorted(needed - given.keys()))
        return found

    def spikes_of(self, group: NeuronGroup, seen: Trace) -> Tensor:
        """The module's own, without any factor that it puts on a single spike."""
        outputs, layers = seen.outputs(group.name), self.layers
        source = layers[group.layer - layers[group.layer].neuron.reads_currents]
        is_as_sent = source.neuron.sends_counts or all(
            tape.neurons[group.name].outputs.is_binary for tape in seen.tapes
        )
        return outputs if is_as_sent else (outputs != 0).float()


def _off_before_spikes(levels: Tensor, group: NeuronGroup, seen: Trace, differs: Tensor) -> Tensor:
    """Where the distance to the threshold is another, before any spike can account for that."""
    theirs, spikes = (x(group.name)[group.lead :] for x in (seen.inputs, seen.outputs))
    causes = spikes + differs.any(dim=2, keepdim=True)
    allowed = 1000 * seen.precision * (1 + float(theirs.nan_to_num().abs().max()))
    return ((levels - theirs).abs() > allowed) & (causes.cumsum(dim=0) == causes)


def _after_a_tie(levels: Tensor, group: NeuronGroup, seen: Trace, differs: Tensor) -> Tensor:
    """The samples that begin to differ only at the threshold, to which weights on a grid often sum."""
    theirs = seen.inputs(group.name)[group.lead :]
    rounding = 10 * seen.precision * group.gain * torch.as_tensor(group.threshold).abs()
    is_tie = torch.maximum(levels.abs(), theirs.abs()) <= rounding
    earlier = differs.cumsum(dim=0) - differs.long()
    if group.signal.feeds_back:
        earlier = earlier.sum(dim=2, keepdim=True)
    return ~(differs & (earlier == 0) & ~is_tie).any(dim=(0, 2), keepdim=True)


def _first_step(marks: Tensor, group: NeuronGroup) -> int:
    return int(marks.byte().argmax()) + 1 + group.lead


def _current(signal: Signal, signals: dict[int, Tensor], steps: int) -> Tensor:
    current = signal.bias.float()
    for term in signal.terms:
        current = current + term.carry(signals[term.source], steps)
    return max_pool(current, signal.shape, signal.max_of[1]) if signal.max_of else current


def possible_outputs(seen: Trace) -> Iterator[AnswerSource]:
    """The likeliest first. The decoding can pool spikes, so a pooling needs no layer."""
    ending = _ending(seen)
    if any(value.operation in WEIGHTS for value in ending):
        yield from ("layer", "layer on totals", "neurons")
    else:
        yield "neurons"
        if any(_weighs_or_adds(value, seen) for value in ending):
            yield "layer"
    yield from islice(readout_states(seen), _MOST_READOUT_STATES)
    yield "all that is linear"


def divides_by_steps(seen: Trace, position: int) -> bool:
    """Whether that returned tensor was made with a mean over the steps, or divided by their number."""
    made = made_from(seen, seen.results[position : position + 1])
    for value in (value for value in made if value.neurons):
        numbers = [number for number in value.arguments if isinstance(number, int | float)]
        if value.operation == "mean" or "avg_pool" in value.operation:
            if math.prod(value.operands[0].shape) % (seen.steps * math.prod(value.shape)) == 0:
                return True
        elif (value.operation, *numbers) in (("div", seen.steps), ("mul", 1 / seen.steps)):
            return True
    return False


def last_matrices(seen: Trace) -> list[Tensor]:
    """Of the linear layers after the last neurons, the latest first."""
    products = filter(None, map(Contraction.of, _ending(seen)))
    return [product.rows(product.last_outputs())[0] for product in products]


class SpikingTranslator:
    """Each group of neurons is added after all that feed it."""

    def __init__(self, prober: Prober, seen: Trace, output: AnswerSource) -> None:
        self._graph, self._output = GraphBuilder(), output
        self._groups: list[NeuronGroup] = []
        self._parts, self._models, self._seen = prober.parts, prober.models, seen
        self._spikes: dict[str, Signal] = {}
        self._open: list[str] = []
        self._refusals: list[UnsupportedError] = []
        self._now = seen.steps - 1  # the step from which delays are counted
        entering = Signal.input((seen.frames.shape[-1],))
        self._tracer = Tracer(self._graph, self._parts, entering, self._spikes_of, self._sent_at)
        refuse_other_lengths(seen)
        _refuse_other_counts(seen)
        self._last = self._unread_neurons() if output == "neurons" else None

    def translate(self, leak: float = 0.0) -> Translation:
        """With a `leak`, a last layer adds up the answer, and keeps that share of it on each step."""
        seen, output, ending = self._seen, self._output, _ending(self._seen)
        for name in track(seen.answering, "Reading the module's layers"):
            self._add(name)
        if self._refusals:
            joined = all_of(self._refusals)
            raise LayersError(joined.parts, joined.remedy)
        weighted = [value for value in ending if value.operation in WEIGHTS]
        if isinstance(output, list):
            readout = read_readout(seen, output, self._signal_at)
            signal = self._graph.neurons("output", readout.signal, readout.neuron)
        elif output == "layer":
            signal = self._last_of(next(value for value in ending if _weighs_or_adds(value, seen)))
        elif output == "layer on totals":
            if not weighted[0].neurons.issuperset(self._unread()):  # a head on a hidden layer
                raise _several_outputs(weighted[0])
            signal = self._of_totals(weighted[0])
        elif output == "all that is linear":
            signal = self._linear_answer()
        else:
            signal = self._spikes[self._unread_neurons()]
            if len(weighted) == len(last_matrices(seen)) == 1:
                self._tracer.visited.update(weighted)
        self._refuse_unused(weighted)
        if leak:
            summing = Lif.of(signal.size, membrane_decay=leak, fires=False)
            signal = self._graph.neurons("output", signal, summing)
        return Translation(self._graph.finish(signal), self._groups, self._graph.notes, leak)

    def _of_totals(self, value: Value) -> Signal:
        self._tracer.last_of_totals = self._seen.steps - 1
        if not (signal := self._last_of(value)).terms:
            raise over_time(value)
        return replace(signal, bias=0 * signal.bias)  # the readout adds it, once

    def _linear_answer(self) -> Signal:
        """The first result that comes from neurons, but for any functions of it, such as a softmax."""
        answers = (x for x in self._seen.results if x and x.neurons and not is_record(x))
        value = next(answers, None)
        while value and nonlinear([value]) and len(value.operands) == 1:
            value = value.operands[0]
        if not value or not value.neurons:
            raise InputError("forward() returns nothing to weigh.", "Return the answer.")
        is_total = value.shape[:1] == (self._seen.layout.batch,) and self._seen.own_loop
        has_steps = value.shape[1:2] == (self._seen.steps,) and len(value.shape) > 2
        return self._of_totals(value) if is_total and not has_steps else self._last_of(value)

    def _last_of(self, value: Value) -> Signal:
        """For the last sample on the last step."""
        product = Contraction.of(value)
        if (
            not product
            and self._tracer.last_of_totals
            and value.shape[0] == self._seen.layout.batch
        ):
            return self._tracer.last_row(value, math.prod(value.shape[1:]))
        wanted = product.last_outputs() if product else last_step(value, self._seen)
        if wanted is not None:
            return self._tracer.elements(value, wanted, value)
        has_time = value.shape[:2] in permutations((self._seen.steps, self._seen.layout.batch))
        return self._tracer.last_row(value, math.prod(value.shape[1 + has_time :]))

    def _add(self, name: str) -> None:
        if name in self._spikes:
            return
        calls = self._seen.tape.neurons[name]
        assert calls.last_input is not None
        now, self._now = self._now, self._seen.steps - 1
        self._open.append(name)
        try:
            if name in self._seen.written.groups:
                self._add_written(name)
            else:
                self._add_known(name, calls, calls.last_input)
        except UnsupportedError as refusal:  # the later layers are read too, to list them all
            # What refused neurons send may look like anything.
            known = {part for earlier in self._refusals for part in earlier.parts}
            if parts := {key: x for key, x in refusal.parts.items() if key not in known}:
                self._refusals.append(unsupported(parts, refusal.remedy))
            shape = image_shape(calls.outputs.shape[1:])
            stand_in = Lif.of(math.prod(shape), membrane_decay=0.0)
            self._spikes[name] = self._graph.neurons(name, Signal.input(shape), stand_in)
        self._open.pop()
        self._now = now

    def _add_written(self, name: str) -> None:
        found = read_neurons(self._seen, name, self._signal_at)
        spikes = self._graph.neurons(name, found.signal, found.neuron)
        self._spikes[name] = spikes.delay(name, torch.tensor(found.lead))
        line = self._seen.written.groups[name].thresholds[0].line
        kind, layer = f"the neurons at {line}", spikes.terms[0].source
        threshold = found.neuron.firing_level
        self._groups.append(
            NeuronGroup(
                name, kind, layer, found.signal, threshold, found.lead, found.gain, found.bounds
            )
        )

    def _signal_at(self, value: Value, wanted: Tensor, step: int, is_recent: bool) -> Signal:
        self._now = step
        if is_recent:
            return self._tracer.recent(value, wanted, step)
        return self._tracer.elements(value, wanted, value)

    def _add_known(self, name: str, calls: NeuronCalls, current: Value) -> None:
        model = self._models[name]
        given, shape = calls.inputs.shape[1:], calls.outputs.shape[1:]
        signal = self._tracer.last_row(current, math.prod(given))
        arriving = signal = signal.reshaped(name, image_shape(given))
        if "input.weight" in model.state:
            signal = signal.linear(name, model.state["input.weight"])
        state = {key: _by_neuron(key, values.cpu(), shape) for key, values in model.state.items()}
        if calls.start is not None and _fits(calls.start, shape):
            origin = torch.as_tensor(model.origin).detach().cpu()
            state["start"] = _by_neuron("start", calls.start - origin, shape)
        # A threshold of 0 or less only makes sense where nobody reads the spikes.
        unread = model.reset == "none" and bool((state.get("threshold", torch.ones(1)) <= 0).any())
        is_last, fires = name == self._last, model.fires and not unread
        spikes = add_neurons(self._graph, signal, name, state, model.reset, is_last, fires)
        self._spikes[name] = spikes
        kind = type(self._parts[name]).__name__
        self._groups.append(NeuronGroup(name, kind, spikes.terms[0].source, arriving))

    def _sent_at(self, value: Value, wanted: Tensor, size: int) -> tuple[Tensor, Tensor]:
        """As `when_sent`, but counted from the step that is being read."""
        ago, sources = when_sent(self._seen, self._parts, value, wanted, size)
        if value.raw:  # a constant input is as new on any step
            return (ago - (self._seen.steps - 1 - self._now)).clamp(min=0), sources
        if ((ago := ago - max(0, value.oldest - self._now)) < 0).any():
            raise over_time(value)
        return ago, sources

    def _spikes_of(self, value: Value) -> Signal:
        name, lag = value.scope, max(0, self._now - value.oldest)
        if name in self._open[:-1]:
            raise unsupported(
                {name: f"in a loop with '{self._open[-1]}'"},
                "Feed a layer's spikes back only to that layer.",
            )
        if value.oldest == 0 and lag > 1:  # it spans all the steps that there are
            raise over_time(value)
        if self._open[-1:] == [name]:
            shape = image_shape(self._seen.tape.neurons[name].outputs.shape[1:])
            return Signal.feedback(shape).delay(name, torch.tensor(lag - 1))
        self._add(name)
        return self._spikes[name].delay(name, torch.tensor(lag))

    def _unread(self) -> list[str]:
        neurons = self._seen.answering
        inputs = {name: self._seen.tape.neurons[name].last_input for name in neurons}
        read = {n for name, value in inputs.items() if value for n in value.neurons - {name}}
        return [name for name in neurons if name not in read] or neurons[-1:]

    def _unread_neurons(self) -> str:
        if len(unread := self._unread()) > 1:
            raise unsupported(dict.fromkeys(unread, "one of several outputs"), "Keep one output.")
        return unread[0]

    def _refuse_unused(self, weighted: list[Value]) -> None:
        visited = self._tracer.visited
        code = {(value.site, value.scope) for value in visited}
        for value in weighted:
            if (value.site, value.scope) not in code:
                raise _several_outputs(value)
        neurons, answering = self._seen.tape.neurons, self._seen.answering
        others = (calls.last_input for name, calls in neurons.items() if name not in answering)
        used = {value.scope for value in (*visited, *ancestors([*self._seen.set_aside, *others]))}
        for name in self._seen.tape.called:
            has_weights = isinstance(self._parts[name], WEIGHTED_PARTS)
            if has_weights and name not in used:
                raise unsupported({name: "not on the path from input to output"}, "Leave it out.")


def _several_outputs(value: Value) -> UnsupportedError:
    return unsupported({value.name: f"one of several outputs{value.place}"}, "Keep one output.")


def _refuse_other_counts(seen: Trace) -> None:
    usual = mode(len(calls.inputs) for calls in seen.tape.neurons.values())
    for name, calls in seen.tape.neurons.items():
        if len(calls.inputs) != usual or calls.last_input is None:
            what = f"are called {len(calls.inputs)} time(s), and others {usual} time(s)"
            written = seen.written.groups.get(name)
            place = written.thresholds[0].place if written else ""
            refusal = unsupported(
                {name: f"neurons that {what if calls.last_input else 'get no input'}{place}"},
                _ONCE_A_STEP,
            )
            raise ByClassError(refusal.cause, refusal.remedy)
    if 1 < len(seen.frames) < usual:
        what = f"neurons that are called {usual} times for {len(seen.frames)} steps of input"
        refusal = unsupported(dict.fromkeys(seen.tape.neurons, what), _ONCE_A_STEP)
        raise ByClassError(refusal.cause, refusal.remedy)


def made_from(seen: Trace, results: list[Value | None]) -> list[Value]:
    """All that `results` were made from since the last neurons ran, the latest first."""
    needed, found = set(results), []
    for value in reversed(seen.tape.values):
        if value.operation in ("spikes", "voltage"):
            break
        if value in needed:
            found.append(value)
            needed.update(value.operands)
    return found


def _ending(seen: Trace) -> list[Value]:
    """What lies between the last neurons and the result, the latest first."""
    return [value for value in made_from(seen, seen.results) if value.neurons]


def _weighs_or_adds(value: Value, seen: Trace) -> bool:
    """An addition counts if it is of this step's values, and so no running total."""
    joins = value.operation in ("add", "sub") and len(value.operands) == 2
    return value.operation in (*WEIGHTS, *POOLS) or (joins and value.oldest == seen.steps - 1)


def _fits(values: Tensor, shape: tuple[int, ...]) -> bool:
    """Whether they broadcast over one sample's neurons."""
    sizes = zip(values.shape[::-1], (1, *shape)[::-1], strict=False)
    return values.ndim <= len(shape) + 1 and all(given in (1, size) for given, size in sizes)


def _by_neuron(key: str, values: Tensor, shape: tuple[int, ...]) -> Tensor:
    """A parameter as PyTorch broadcasts it over the neurons."""
    if "." in key and key != "recurrent.V":
        return values
    return values.expand(1, *shape).flatten()
