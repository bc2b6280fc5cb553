"""The layers of a recorded run."""

import math
from collections.abc import Iterator
from typing import Literal

import torch
from torch import Tensor, nn

from cqp_deploy.importers.imported import unsupported
from cqp_deploy.importers.live.checking import Fed
from cqp_deploy.importers.live.operations import over_time
from cqp_deploy.importers.live.probing import Prober, Trace
from cqp_deploy.importers.live.tape import POOLS, WEIGHTS, Value
from cqp_deploy.importers.live.tracing import Tracer
from cqp_deploy.importers.snntorch_neurons import add_neurons
from cqp_deploy.importers.windows import image_shape
from cqp_deploy.ir.builder import GraphBuilder
from cqp_deploy.ir.geometry import Shape
from cqp_deploy.ir.signals import Signal

Output = Literal["neurons", "layer", "layer on totals"]
"""What gives the answer: the last neurons; what follows them on each step, as a layer of its own;
or weights that follow a sum over the steps, which are the same as weights on each step."""


def possible_outputs(seen: Trace) -> Iterator[Output]:
    """The likeliest first. The decoding can pool spikes, so a pooling needs no layer."""
    ending = _ending(seen)
    if any(value.operation in WEIGHTS for value in ending):
        yield from ("layer", "layer on totals", "neurons")
    else:
        yield "neurons"
        if any(_weighs_or_adds(value, seen) for value in ending):
            yield "layer"


def divides_by_steps(seen: Trace, position: int) -> bool:
    """Whether that returned tensor was made with a mean over the steps, or divided by their number."""
    for value in _ending(seen, slice(position, position + 1)):
        numbers = [number for number in value.arguments if isinstance(number, int | float)]
        if value.operation == "mean" or "avg_pool" in value.operation:
            if math.prod(value.operands[0].shape) % (seen.steps * math.prod(value.shape)) == 0:
                return True
        elif (value.operation, *numbers) in (("div", seen.steps), ("mul", 1 / seen.steps)):
            return True
    return False


def last_matrices(seen: Trace) -> list[Tensor]:
    """Of the linear layers after the last neurons, the latest first."""
    linear = (value for value in _ending(seen) if value.operation == "linear")
    found = ((*value.arguments, *value.keywords.values())[1] for value in linear)
    return [matrix.detach().cpu().double() for matrix in found if isinstance(matrix, Tensor)]


class Translation:
    """Each group of neurons is added after all that feed it."""

    def __init__(self, prober: Prober, seen: Trace, output: Output) -> None:
        self.graph = GraphBuilder()
        self.fed: list[Fed] = []
        self._parts, self._models, self._seen = prober.parts, prober.models, seen
        self._spikes: dict[str, Signal] = {}
        self._open: list[str] = []
        entering = Signal.input((seen.frames.shape[-1],))
        self._tracer = Tracer(self.graph, self._parts, entering, self._spikes_of)
        ending = _ending(seen)
        self._last = self._unread_neurons() if output == "neurons" else None
        for name in seen.tape.neurons:
            self._add(name)
        if output == "layer":
            signal = self._read_out(next(v for v in ending if _weighs_or_adds(v, seen)))
        else:
            signal = self._spikes[self._unread_neurons()]
        weighted = [value for value in ending if value.operation in WEIGHTS]
        if output != "layer" and len(weighted) == len(matrices := last_matrices(seen)) == 1:
            self._tracer.visited.update(weighted)
            signal = signal if self._last else signal.linear(weighted[0].name, matrices[0])
        self._refuse_unused(weighted)
        self.layers = self.graph.finish(signal)

    def _add(self, name: str) -> None:
        if name in self._spikes:
            return
        model, calls = self._models[name], self._seen.tape.neurons[name]
        if len(calls.inputs) != self._seen.steps or calls.last_input is None:
            raise unsupported(
                {name: "neurons that are called more than once a step, or that get no input"},
                "Give each layer neurons of its own.",
            )
        given, shape = tuple(calls.inputs[0].shape[1:]), tuple(calls.outputs[0].shape[1:])
        self._open.append(name)
        signal = self._tracer.last_row(calls.last_input, math.prod(given))
        self._open.pop()
        arriving = signal = signal.reshaped(name, image_shape(given))
        if "input.weight" in model.state:
            signal = signal.linear(name, model.state["input.weight"])
        state = {key: _by_neuron(key, values.cpu(), shape) for key, values in model.state.items()}
        # A threshold of 0 or less only makes sense where nobody reads the spikes.
        unread = model.reset == "none" and bool((state.get("threshold", torch.ones(1)) <= 0).any())
        is_last, fires = name == self._last, model.fires and not unread
        spikes = add_neurons(self.graph, signal, name, state, model.reset, is_last, fires)
        self._spikes[name] = spikes
        kind = type(self._parts[name]).__name__
        self.fed.append(Fed(name, kind, spikes.terms[0].source, arriving))

    def _spikes_of(self, value: Value) -> Signal:
        name, lag = value.scope, self._seen.steps - 1 - value.oldest
        if value.oldest == 0 and lag > 1:  # it goes back as far as there are steps
            raise over_time(value)
        if self._open[-1:] == [name]:
            return Signal.feedback(self._shape(name)).delay(name, torch.tensor(lag - 1))
        if name in self._open:
            raise unsupported(
                {name: f"in a loop with '{self._open[-1]}'"},
                "Feed a layer's spikes back only to that layer.",
            )
        self._add(name)
        return self._spikes[name].delay(name, torch.tensor(lag))

    def _shape(self, name: str) -> Shape:
        return image_shape(tuple(self._seen.tape.neurons[name].outputs[0].shape[1:]))

    def _unread_neurons(self) -> str:
        neurons = self._seen.tape.neurons
        read = {
            source
            for name, calls in neurons.items()
            for source in (calls.last_input.neurons if calls.last_input else ())
            if source != name
        }
        unread = [name for name in neurons if name not in read] or list(neurons)[-1:]
        if len(unread) > 1:
            raise unsupported(dict.fromkeys(unread, "one of several outputs"), "Keep one output.")
        return unread[0]

    def _read_out(self, value: Value) -> Signal:
        linear = value.operation in ("linear", "matmul")
        return self._tracer.last_row(value, math.prod(value.shape[-1 if linear else 1 :]))

    def _refuse_unused(self, weighted: list[Value]) -> None:
        visited = self._tracer.visited
        for value in weighted:
            if value not in visited:
                raise self._tracer.refusal(value, "one of several outputs")
        used = {value.scope for value in visited}
        for name in self._seen.tape.called:
            if name not in used and isinstance(
                self._parts[name], nn.Linear | nn.Conv1d | nn.Conv2d
            ):
                raise unsupported({name: "not on the path from input to output"}, "Leave it out.")


def _ending(seen: Trace, results: slice = slice(None)) -> list[Value]:
    """What lies between the last neurons and the result, the latest first."""
    needed, found = set(seen.results[results]), []
    for value in reversed(seen.tape.values):
        if value.operation in ("spikes", "voltage"):
            break
        if value in needed and value.neurons:
            found.append(value)
            needed.update(value.operands)
    return found


def _weighs_or_adds(value: Value, seen: Trace) -> bool:
    """An addition counts if it is of this step's values, and so no running total."""
    joins = value.operation in ("add", "sub") and len(value.operands) == 2
    return value.operation in (*WEIGHTS, *POOLS) or (joins and value.oldest == seen.steps - 1)


def _by_neuron(key: str, values: Tensor, shape: tuple[int, ...]) -> Tensor:
    """A parameter as PyTorch broadcasts it over the neurons."""
    if "." in key and key != "recurrent.V":
        return values
    return values.expand(1, *shape).flatten()
