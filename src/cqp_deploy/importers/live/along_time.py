"""A convolution along time: each tap of its kernel is a set of synapses with one delay.

Only the newest step that the kernel could read is followed back to its spikes. The other taps read
the same signal earlier, so a kernel may be longer than the run that was recorded.
"""

import math
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from cqp_deploy.importers.live.frameworks import by_step
from cqp_deploy.importers.live.lineage import ancestors
from cqp_deploy.importers.live.tape import Value
from cqp_deploy.importers.live.trace import Trace
from cqp_deploy.importers.parts import convolved, image_shape
from cqp_deploy.ir.signals import Signal, total
from cqp_deploy.ir.unrolling import ungrouped
from cqp_deploy.support.errors import InputError

CONVOLUTIONS = ("conv1d", "conv2d")
_ARGUMENTS = {"weight": None, "bias": None, "stride": 1, "padding": 0, "dilation": 1, "groups": 1}
_LOST_IN_A_SUM = 2**-24  # of the largest weight, as the far tails of a Gaussian are
_MAKE_CAUSAL = (
    "Pad only the start of the series, with dilation · (kernel size − 1) steps of zeros, and use a "
    "stride of 1 along time."
)


class SeriesInSampleError(InputError):
    """What was given as one sample is a series, and `shape` is that of one of its steps."""

    def __init__(self, convolution: Value, shape: tuple[int, ...]) -> None:
        super().__init__(
            f"'{convolution.name}' is read at one place of its input, which is no time axis.",
            "Use the whole result of the convolution, or give the data a time axis.",
        )
        self.shape = shape


@dataclass(frozen=True, eq=False)
class Taps:
    """The call `value`, which slides along `axis`, where it gives the step `now` of sample `row`."""

    value: Value
    axis: int
    row: int
    now: int

    @classmethod
    def candidates(cls, value: Value, wanted: Tensor) -> Iterator["Taps"]:
        """Time is an axis on which all that is wanted lies at one place."""
        places = np.unravel_index(wanted.numpy(), value.shape)
        for axis in reversed(range(2, len(value.shape))):
            if value.operands[0].shape[axis] > 1 and not np.ptp(places[axis]):
                yield cls(value, axis, int(places[0][0]), int(places[axis][0]))

    @property
    def length(self) -> int:
        return self.value.operands[0].shape[self.axis]

    @property
    def step_shape(self) -> tuple[int, ...]:
        """Of what the kernel gets on one step."""
        return tuple(np.delete(self.value.operands[0].shape, [0, self.axis]).tolist())

    def read_at(self, step: int) -> Tensor:
        """The numbers of the source's elements on one step."""
        shape = self.value.operands[0].shape
        image = torch.arange(math.prod(shape[1:])).view(shape[1:])
        return image.select(self.axis - 1, step).flatten() + self.row * image.numel()

    def taken(self, wanted: Tensor) -> Tensor:
        """Where the wanted elements lie in the result of one step."""
        places = np.delete(np.unravel_index(wanted.numpy(), self.value.shape), [0, self.axis], 0)
        shape = np.delete(self.value.shape, [0, self.axis])
        return torch.from_numpy(np.ravel_multi_index(tuple(places), shape))

    def applied(self, newest: int, arriving: Sequence[tuple[Signal, Tensor]]) -> Signal:
        """`arriving` has the signals on the source's step `newest`, each with its places there."""
        name, given = self.value.name, self._arguments()
        weight = given["weight"].detach().cpu().double()
        weight = weight * (weight.abs() >= _LOST_IN_A_SUM * weight.abs().max())
        taps = zip(self._delays(newest, given), weight.unbind(self.axis), strict=True)
        used = [(delay, tap) for delay, tap in taps if tap.any()]
        late = min(term.delay.longest for signal, _ in arriving for term in signal.terms)
        if (ahead := -late - min((delay for delay, _ in used), default=0)) > 0:
            raise _looks_ahead(self.value, ahead)
        parts = [
            self._weigher(tap, given)(signal.delay(name, torch.tensor(delay)), places)
            for delay, tap in used or [(0, weight.select(self.axis, 0))]
            for signal, places in arriving
        ]
        return total(name, parts).scale(name, torch.ones(1), given["bias"])

    def _arguments(self) -> dict[str, Any]:
        by_position = dict(zip(_ARGUMENTS, self.value.arguments[1:], strict=False))
        return _ARGUMENTS | by_position | self.value.keywords

    def _on(self, axis: int, given: Any) -> Any:
        """One axis' part of an argument that may have a number for each."""
        if isinstance(given, str):
            return given
        return int(np.broadcast_to(given, len(self.value.shape) - 2)[axis - 2])

    def _delays(self, newest: int, given: dict[str, Any]) -> list[int]:
        stride, padding, dilation = (
            self._on(self.axis, given[key]) for key in ("stride", "padding", "dilation")
        )
        taps = range(given["weight"].shape[self.axis])
        padding = {"valid": 0, "same": dilation * taps[-1] // 2}.get(padding, padding)
        if stride > 1:
            raise _other_length(self.value, f"has a stride of {stride} along time")
        return [newest - (self.now - padding + dilation * tap) for tap in taps]

    def _weigher(self, tap: Tensor, given: dict[str, Any]) -> Callable[[Signal, Tensor], Signal]:
        """What one tap does to a step. With a second axis it is a convolution along that."""
        name, groups, other = self.value.name, given["groups"], 5 - self.axis
        if len(self.step_shape) > 1 and max(self.step_shape[1], *tap.shape[2:]) > 1:
            window = {key: self._on(other, given[key]) for key in ("stride", "padding", "dilation")}
            shape = image_shape(self.step_shape)
            return lambda x, _: convolved(
                x.reshaped(name, shape), name, tap, groups=groups, **window
            )
        matrix = torch.from_numpy(ungrouped(tap.flatten(1).numpy(), groups))

        def weighed(signal: Signal, places: Tensor) -> Signal:
            if groups == len(matrix) == signal.size == matrix.shape[1] > 1:
                return signal.scale(name, tap.flatten())
            return signal.linear(name, matrix[:, places])

        return weighed


def when_sent(
    seen: Trace, parts: dict[str, nn.Module], value: Value, wanted: Tensor, size: int
) -> tuple[Tensor, Tensor]:
    """How many steps before the last one those elements were sent, and by which of `size` sources."""
    a_step, numbers = seen.layout.batch * size, torch.arange(math.prod(value.shape))
    if len(numbers) != seen.steps * a_step or seen.steps == 1:
        return torch.full_like(wanted, seen.tape.frames_since(value)), wanted % size
    numbers = numbers.view(value.shape)
    numbers = seen.by_step(numbers) if value.raw else by_step(parts.get(value.scope), numbers)
    places = numbers.flatten().argsort()[wanted]
    return seen.steps - 1 - places // a_step, places % size


def last_step(value: Value, seen: Trace) -> Tensor | None:
    """If a convolution gave it time as its last axis, the elements of the last sample's last step."""
    shape, batch, made_from = value.shape, seen.layout.batch, ancestors([value])
    kernels = [x for x in made_from if x.operation in CONVOLUTIONS and x.shape[0] == batch]
    calls = Counter((x.site, x.scope) for x in seen.tape.values if x.operation in CONVOLUTIONS)
    slid = (x for x in kernels if calls[x.site, x.scope] < max(2, seen.steps))  # not on each step
    if (
        len(shape) < 3
        or value.operation in ("linear", "matmul")
        or not (convolution := next(slid, None))
    ):
        return None
    # Its spikes come from every step: stacked by hand, or sent in one call.
    sent = (x for x in made_from if x.operation == "spikes")
    in_one_call = (
        math.prod(x.shape) > math.prod(seen.tape.neurons[x.scope].outputs.shape) for x in sent
    )
    if not (value.oldest == 0 < seen.steps - 1 or any(in_one_call)):
        return None
    if shape[-1] < seen.steps:
        raise _other_length(convolution, f"turns {seen.steps} steps into {shape[-1]}")
    return torch.arange(math.prod(shape)).view(shape)[-1, ..., seen.steps - 1].flatten()


def refuse_other_lengths(seen: Trace) -> None:
    """All layers of a chip run on every step."""
    steps = len(seen.frames)
    for calls in seen.tape.neurons.values():
        count = len(calls.inputs)
        for value in ancestors([calls.last_input]) if 1 < steps != count else ():
            is_series = value.shape[:1] == (seen.layout.batch,) and count in value.shape[2:]
            if value.operation in CONVOLUTIONS and is_series and steps > count == len(seen.given):
                raise _looks_ahead(value, steps - count)  # into padding at the end
            if value.operation in CONVOLUTIONS and is_series:
                raise _other_length(value, f"turns {steps} steps into {count}")
        steps = count


def _looks_ahead(convolution: Value, steps: int) -> InputError:
    return InputError(
        f"'{convolution.name}' looks {steps} step(s) into the future, with {convolution.call}. A "
        "synapse can only delay a spike.",
        _MAKE_CAUSAL,
    )


def _other_length(convolution: Value, what: str) -> InputError:
    return InputError(
        f"'{convolution.name}' {what}, with {convolution.call}. Every layer of a chip runs once on "
        "each step.",
        _MAKE_CAUSAL,
    )
