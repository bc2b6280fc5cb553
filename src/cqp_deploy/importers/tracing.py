"""Run a live module on probe input, and watch what each of its parts receives and gives."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import snntorch
import torch
from torch import Tensor, nn

from cqp_deploy.support.errors import InputError

PROBE_SAMPLES = 13
_SINGLE_STEP_CALLS = 20
_PROBE_LENGTHS = (25, 128, 1024)
_STATE = ("mem", "syn", "spk")


@dataclass
class Calls:
    """One part's first argument and first result, on each call."""

    inputs: list[Tensor] = field(default_factory=list)
    outputs: list[Tensor] = field(default_factory=list)


@dataclass(frozen=True, eq=False)
class Trace:
    """`calls` is in the order of first use. `given` is steps × samples × features, or one frame."""

    calls: dict[str, Calls]
    given: Tensor
    own_loop: bool
    steps: int


def parts_of(module: nn.Module, prefix: str = "") -> Iterator[tuple[str, nn.Module]]:
    """The leaves. A neuron counts as one, with its recurrent connection."""
    if isinstance(module, snntorch.SpikingNeuron) or not any(True for _ in module.children()):
        yield prefix or type(module).__name__, module
        return
    for name, child in module.named_children():
        yield from parts_of(child, f"{prefix}.{name}" if prefix else name)


def trace(
    module: nn.Module, parts: dict[str, nn.Module], steps: int | None, strength: float
) -> Trace:
    """Try each input layout until the module's neurons see whole batches, one step at a time."""
    failures: list[tuple[int, str]] = []
    widths = dict.fromkeys(
        part.in_features for part in parts.values() if isinstance(part, nn.Linear)
    )
    lengths = dict.fromkeys((steps or _PROBE_LENGTHS[0], *_PROBE_LENGTHS))
    layouts = [
        (1, False),
        *((length, batch_first) for length in lengths for batch_first in (False, True)),
    ]
    for width in widths:
        for length, batch_first in layouts:
            generator = torch.Generator().manual_seed(0)
            given = strength * torch.rand(length, PROBE_SAMPLES, width, generator=generator)
            with _watching(module, parts) as calls:
                try:
                    return _run(module, parts, calls, given, batch_first)
                except Exception as error:  # the user's forward pass, on a layout not its own
                    failures.append((len(calls), str(error)))
    _, furthest = max(failures, key=lambda failure: failure[0], default=(0, "no Linear layer"))
    raise InputError(
        f"The module does not run on samples × inputs, nor with a time axis ({furthest}).",
        "Give it a forward(x) that takes only the input, or pass its state_dict() instead.",
    )


def _run(
    module: nn.Module,
    parts: dict[str, nn.Module],
    calls: dict[str, Calls],
    given: Tensor,
    batch_first: bool,
) -> Trace:
    shaped = given[0] if len(given) == 1 else given.transpose(0, int(batch_first))
    argument = shaped.contiguous().to(next(module.parameters()))
    module(argument.clone())
    neurons = [calls[name] for name in calls if isinstance(parts[name], snntorch.SpikingNeuron)]
    if not neurons or any(seen.outputs[0].shape[:-1] != (PROBE_SAMPLES,) for seen in neurons):
        raise ValueError("its neurons do not get one batch a step")
    steps = min(len(seen.outputs) for seen in neurons)
    if steps > 1:
        return Trace(calls, given, True, steps)
    for _ in range(_SINGLE_STEP_CALLS - 1):
        module(argument.clone())
    return Trace(calls, given, False, _SINGLE_STEP_CALLS)


@contextmanager
def _watching(module: nn.Module, parts: dict[str, nn.Module]) -> Iterator[dict[str, Calls]]:
    """Evaluation mode and cleared neurons inside the block; the module as it was after it."""
    calls: dict[str, Calls] = {}

    def watcher(name: str) -> Any:
        def record(_: nn.Module, arguments: Any, keywords: Any, result: Any) -> None:
            seen = calls.setdefault(name, Calls())
            received = arguments[0] if arguments else next(iter(keywords.values()))
            given = result[0] if isinstance(result, tuple) else result
            seen.inputs.append(received.detach().float().cpu().clone())
            seen.outputs.append(given.detach().float().cpu().clone())

        return record

    modes = {part: part.training for part in module.modules()}
    states = [
        (part, key, getattr(part, key))
        for part in parts.values()
        for key in _STATE
        if hasattr(part, key)
    ]
    hooks = [
        part.register_forward_hook(watcher(name), with_kwargs=True) for name, part in parts.items()
    ]
    try:
        module.eval()
        for part, key, value in states:
            setattr(part, key, torch.zeros_like(value))
        with torch.no_grad(), torch.random.fork_rng(devices=[]):
            torch.manual_seed(0)
            yield calls
    finally:
        for hook in hooks:
            hook.remove()
        for part, key, value in states:
            setattr(part, key, value)
        for part, training in modes.items():
            part.training = training
