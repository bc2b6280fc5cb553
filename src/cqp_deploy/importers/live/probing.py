"""Find an input that a live module runs on, and record it running. The module is left as it was."""

import copy
import math
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import snntorch
import torch
from torch import Tensor, nn

from cqp_deploy.importers.live.tape import Tape, Value
from cqp_deploy.ir.graph import MAX_DELAY
from cqp_deploy.support.errors import InputError

PROBE_SAMPLES = 13
_PROBE_LENGTHS = (25, 128, 1024)
_MOST_PROBE_VALUES = 2**26
_STATE = ("mem", "syn", "spk")
# A forward pass of one step is called often enough to show the longest delay, if that is cheap.
_MANY_CALLS, _FEW_CALLS, _CHEAP_NEURONS = MAX_DELAY + 7, 20, 8192


@dataclass(frozen=True)
class Layout:
    """One sample's shape on one step. A `length` of 1 means that there is no time axis."""

    shape: tuple[int, ...]
    length: int = 1
    batch_first: bool = False


@dataclass(frozen=True, eq=False)
class Trace:
    """`given` is steps × samples × features, or one frame. `results` is what `forward` returned."""

    layout: Layout
    tape: Tape
    given: Tensor
    results: list[Value]
    own_loop: bool
    steps: int
    precision: float  # of the module's floats

    @property
    def frames(self) -> Tensor:
        """What the first layer got, as steps × samples × features, or one frame."""
        first, *later = self.tape.frames
        if later or first.numel() <= self.given[0].numel():
            return over_time(self.tape.frames)
        features = self.given.shape[-1]  # all steps went through the first layer at once
        if len(first) == PROBE_SAMPLES or (self.layout.batch_first and len(first) != self.steps):
            return first.reshape(PROBE_SAMPLES, -1, features).transpose(0, 1)
        return first.reshape(-1, PROBE_SAMPLES, features)


def over_time(steps: list[Tensor]) -> Tensor:
    return torch.stack([step.reshape(PROBE_SAMPLES, -1) for step in steps])


def parts_of(module: nn.Module, prefix: str = "") -> Iterator[tuple[str, nn.Module]]:
    """The leaves. A neuron counts as one, with its recurrent connection."""
    children = [pair for pair in module.named_children() if pair[0] != "parametrizations"]
    if isinstance(module, snntorch.SpikingNeuron) or not children:
        yield prefix or type(module).__name__, module
        return
    for name, child in children:
        yield from parts_of(child, f"{prefix}.{name}" if prefix else name)


def first_trace(
    module: nn.Module, shapes: Iterable[tuple[int, ...]], steps: int | None, remedy: str
) -> Trace:
    """Try each input layout until the module's neurons see whole batches, one step at a time."""
    failures: list[tuple[int, str]] = []
    for shape in shapes:
        lengths = dict.fromkeys((steps or _PROBE_LENGTHS[0], *_PROBE_LENGTHS))
        timed = (Layout(shape, length, first) for length in lengths for first in (False, True))
        for layout in (Layout(shape), *timed):
            values = layout.length * PROBE_SAMPLES * math.prod(shape)
            if layout.length > next(iter(lengths)) and values > _MOST_PROBE_VALUES:
                continue
            tape = Tape()
            try:
                return trace(module, layout, 1.0, tape)
            except Exception as error:  # the user's forward pass, on a layout not its own
                where = f", in '{next(reversed(tape.called))}'" if tape.called else ""
                failures.append((len(tape.called), f"with samples of {shape}{where}: {error}"))
    _, furthest = max(failures, key=lambda failure: failure[0], default=(0, "it has no weights"))
    raise InputError(
        f"The module runs neither on a batch of samples nor with a time axis ({furthest}).", remedy
    )


def trace(module: nn.Module, layout: Layout, strength: float, tape: Tape) -> Trace:
    generator = torch.Generator().manual_seed(0)
    given = strength * torch.rand(layout.length, PROBE_SAMPLES, *layout.shape, generator=generator)
    shaped = given[0] if layout.length == 1 else given.transpose(0, int(layout.batch_first))
    argument = shaped.contiguous().to(next(module.parameters(), given))

    def call() -> list[Value]:
        with tape:
            return tape.values_in(module(tape.give(argument.clone())))

    with _watching(module, tape):
        results, neurons = call(), tape.neurons.values()
        if not neurons or any(seen.outputs[0].shape[:1] != (PROBE_SAMPLES,) for seen in neurons):
            raise ValueError("its neurons do not get one batch a step")
        steps = min(len(seen.outputs) for seen in neurons)
        own_loop = steps > 1
        if not own_loop:
            cheap = sum(seen.outputs[0][0].numel() for seen in neurons) <= _CHEAP_NEURONS
            steps = _MANY_CALLS if cheap else _FEW_CALLS
            for _ in range(steps - 1):
                results = call()
    precision = max(torch.finfo(kind).eps for kind in (argument.dtype, torch.float32))
    return Trace(layout, tape, given.flatten(2), results, own_loop, steps, precision)


@contextmanager
def _watching(module: nn.Module, tape: Tape) -> Iterator[None]:
    """Evaluation mode and cleared neurons inside the block; the module as it was after it."""
    saved = [(part, dict(vars(part))) for part in module.modules()]
    hooks = []
    try:
        for part, attributes in saved:
            # A forward pass may keep spikes in a list, a queue or a buffer. It gets copies.
            vars(part).update(
                {k: copy.copy(v) for k, v in attributes.items() if _may_hold_state(k, v)}
            )
        for name, part in parts_of(module):
            is_neuron = isinstance(part, snntorch.SpikingNeuron)
            for key in (key for key in _STATE if is_neuron and hasattr(part, key)):
                setattr(part, key, torch.zeros_like(getattr(part, key)))
            hooks += _hooks(part, name, is_neuron, tape)
        module.eval()
        with torch.no_grad(), torch.random.fork_rng(devices=[]):
            torch.manual_seed(0)
            yield
    finally:
        for hook in hooks:
            hook.remove()
        for part, attributes in saved:
            vars(part).clear()
            vars(part).update(attributes)


def _may_hold_state(name: str, value: Any) -> bool:
    return name == "_buffers" or (isinstance(value, list | deque) and not name.startswith("_"))


def _hooks(part: nn.Module, name: str, is_neuron: bool, tape: Tape) -> list[Any]:
    def leave(_: nn.Module, arguments: Any, keywords: Any, result: Any) -> None:
        tape.leave(is_neuron, (arguments, keywords), result)

    return [
        part.register_forward_pre_hook(lambda *_: tape.enter(name, is_neuron)),
        part.register_forward_hook(leave, with_kwargs=True),
    ]
