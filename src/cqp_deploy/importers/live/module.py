"""A live PyTorch module with snnTorch neurons. Each import is checked beside the original."""

import math
from collections.abc import Iterator

import snntorch
import torch
from torch import Tensor, nn

from cqp_deploy.importers.imported import Imported, ShapeOfData, unsupported
from cqp_deploy.importers.live.checking import Fed, check_import
from cqp_deploy.importers.live.input_handling import (
    guessed_shapes,
    images_in,
    input_handling,
)
from cqp_deploy.importers.live.operations import over_time
from cqp_deploy.importers.live.probing import Trace, first_trace, parts_of, trace
from cqp_deploy.importers.live.tape import POOLS, WEIGHTS, Tape, Value
from cqp_deploy.importers.live.tracing import MOVING, UNCHANGING, Tracer
from cqp_deploy.importers.options import Options
from cqp_deploy.importers.snntorch_neurons import add_neurons
from cqp_deploy.importers.windows import image_shape
from cqp_deploy.ir.builder import GraphBuilder
from cqp_deploy.ir.geometry import Shape, shape_text
from cqp_deploy.ir.neurons import Reset
from cqp_deploy.ir.signals import Signal
from cqp_deploy.support.errors import InputError

_NEURONS = (snntorch.Leaky, snntorch.Synaptic, snntorch.RLeaky, snntorch.RSynaptic)
_KERNELS = (nn.Conv1d, nn.Conv2d)
_STRONG_PROBE = 8.0  # it reaches layers that the first probe leaves silent
_HARMLESS_ENDINGS = (*UNCHANGING, *MOVING, "softmax", "log_softmax")  # the same class wins


def import_module(module: nn.Module, options: Options, sample_shape: ShapeOfData) -> Imported:
    parts = dict(parts_of(module))
    if problems := {name: problem for name, part in parts.items() if (problem := _problem(part))}:
        raise unsupported(problems)
    if not any(isinstance(part, _NEURONS) for part in parts.values()):
        raise InputError(
            f"The module has no snnTorch neurons, only {', '.join(parts)}.",
            "Import a spiking network.",
        )
    own_steps = getattr(module, "num_steps", None)
    steps = own_steps if isinstance(own_steps, int) else options.steps
    notes: list[str] = []
    seen = first_trace(
        module,
        _input_shapes(parts, sample_shape, steps, notes),
        steps,
        "Give it a forward(x) that takes only the input, and pass --data of the shape that it takes.",
    )
    encoding, scaling = input_handling(seen)
    translation = _Translation(parts, seen)
    layers = translation.graph.finish(translation.output)
    check_import(layers, translation.fed, seen)
    check_import(layers, translation.fed, trace(module, seen.layout, _STRONG_PROBE, Tape()))
    fixed_loop = seen.own_loop and seen.steps != len(seen.given)
    notes = [note.format(shape=shape_text(seen.layout.shape)) for note in notes]
    return Imported(
        layers,
        notes + translation.graph.notes,
        seen.steps if fixed_loop else steps,
        encoding,
        scaling,
    )


def _problem(part: nn.Module) -> str | None:
    if isinstance(part, snntorch.SpikingNeuron) and not isinstance(part, _NEURONS):
        return type(part).__name__
    if isinstance(part, nn.Conv3d | nn.ConvTranspose1d | nn.ConvTranspose2d | nn.RNNBase):
        return type(part).__name__
    return next(
        (f"neurons with {o}" for o in ("inhibition", "state_quant") if getattr(part, o, False)),
        None,
    )


def _input_shapes(
    parts: dict[str, nn.Module], sample_shape: ShapeOfData, steps: int | None, notes: list[str]
) -> Iterator[tuple[int, ...]]:
    kernels = [part for part in parts.values() if isinstance(part, _KERNELS)]
    widths = [(part.in_features,) for part in parts.values() if isinstance(part, nn.Linear)]
    if not kernels:
        yield from dict.fromkeys(widths)
    # The kernel with the fewest source channels is the likeliest to be the first.
    kernels.sort(key=lambda kernel: kernel.in_channels)
    if (raw := sample_shape(steps)) is not None:
        fitting = (shape for first in kernels for shape in images_in(raw, first))
        yield from dict.fromkeys([*fitting, *(raw[-axes:] for axes in (3, 2, 1))])
    elif kernels:
        notes.append(
            "The module runs on samples of {shape}, so those are assumed; --data settles it."
        )
        yield from guessed_shapes(kernels[0])


class _Translation:
    """The layers of a trace. Each group of neurons is added after all that feed it."""

    def __init__(self, parts: dict[str, nn.Module], seen: Trace) -> None:
        self.graph = GraphBuilder()
        self.fed: list[Fed] = []
        self._parts, self._seen = parts, seen
        self._spikes: dict[str, Signal] = {}
        self._open: list[str] = []
        entering = Signal.input((seen.frames.shape[-1],))
        self._tracer = Tracer(self.graph, parts, entering, self._spikes_of)
        ending = self._ending()
        readout = next(filter(self._weighs_or_adds, ending), None)
        self._last = None if readout else self._unread_neurons()
        for name in seen.tape.neurons:
            self._add(name)
        self.output = self._read_out(readout) if readout else self._spikes[str(self._last)]
        self._refuse_unused(ending)

    def _add(self, name: str) -> None:
        if name in self._spikes:
            return
        part, calls = self._parts[name], self._seen.tape.neurons[name]
        if len(calls.inputs) != self._seen.steps or calls.last_input is None:
            raise unsupported(
                {name: "neurons that are called more than once a step, or that get no input"},
                "Give each layer neurons of its own.",
            )
        shape = tuple(calls.inputs[0].shape[1:])
        self._open.append(name)
        signal = self._tracer.last_row(calls.last_input, math.prod(shape))
        self._open.pop()
        signal = signal.reshaped(name, image_shape(shape))
        state = {
            key: _by_neuron(key, values.cpu(), shape) for key, values in part.state_dict().items()
        }
        if isinstance(recurrent := getattr(part, "recurrent", None), nn.Linear | nn.Conv2d):
            state["recurrent.weight"] = recurrent.weight  # with any pruning mask applied
        spikes = add_neurons(self.graph, signal, name, state, _reset(part), name == self._last)
        self._spikes[name] = spikes
        self.fed.append(Fed(name, spikes.terms[0].source, signal))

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
        return image_shape(tuple(self._seen.tape.neurons[name].inputs[0].shape[1:]))

    def _ending(self) -> list[Value]:
        """What lies between the last neurons and the result, the latest first."""
        needed, found = set(self._seen.results), []
        for value in reversed(self._seen.tape.values):
            if value.operation == "spikes":
                break
            if value in needed and value.neurons:
                found.append(value)
                needed.update(value.operands)
        return found

    def _weighs_or_adds(self, value: Value) -> bool:
        """An addition counts if it is of this step's values, and so no running total."""
        joins = value.operation in ("add", "sub") and len(value.operands) == 2
        return value.operation in (*WEIGHTS, *POOLS) or (
            joins and value.oldest == self._seen.steps - 1
        )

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

    def _refuse_unused(self, ending: list[Value]) -> None:
        visited = self._tracer.visited
        for value in ending:
            if value not in visited and value.operation in WEIGHTS:
                raise self._tracer.refusal(value, "one of several outputs")
            if value not in visited and value.scope and value.operation not in _HARMLESS_ENDINGS:
                raise self._tracer.refusal(value)
        used = {value.scope for value in visited}
        for name in self._seen.tape.called:
            if name not in used and isinstance(self._parts[name], (nn.Linear, *_KERNELS)):
                raise unsupported({name: "not on the path from input to output"}, "Leave it out.")


def _by_neuron(key: str, values: Tensor, shape: tuple[int, ...]) -> Tensor:
    """A parameter as PyTorch broadcasts it over the neurons."""
    if key.startswith("recurrent.") and key != "recurrent.V":
        return values
    return values.expand(1, *shape).flatten()


def _reset(part: nn.Module) -> Reset:
    """What these classes do, which is not always what their arguments say."""
    # RSynaptic discards the result of its immediate reset, and so always resets late.
    late = getattr(part, "reset_delay", True) or isinstance(part, snntorch.RSynaptic)
    if part.reset_mechanism == "subtract":
        return "subtract" if late else "subtract-immediate"
    if part.reset_mechanism == "zero":
        return "zero-delayed" if late and not isinstance(part, snntorch.Leaky) else "zero"
    return "none"
