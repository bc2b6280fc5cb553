"""What a threshold means, and which tensors are nothing but its result.

People cast that result, scale it, write it through a mask, or add and subtract a smooth function
for the sake of its gradient. So each call after it is tried: with and without a spike, and with
random numbers for everything else.
"""

from collections.abc import Callable, Container
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from cqp_deploy.importers.live.elementwise import (
    BELOW,
    CASTS,
    COUNTING,
    OWN_THRESHOLD,
    THRESHOLDS,
    precise,
    repeated,
    without_repeats,
)
from cqp_deploy.importers.live.tape import Value
from cqp_deploy.importers.live.written.flow import Flow, voltage_of

_TRIES = 4  # with a spike, and as many without
_LONGEST_DETOUR = 3  # calls in a row that depend on more than the spike
_DEEPEST = 8
_MANY = 2**20


@dataclass(frozen=True, eq=False)
class Levels:
    """A tensor's value without a spike, and what a spike adds to that."""

    base: Tensor
    height: Tensor


@dataclass(frozen=True)
class Comparison:
    """A neuron fires when `sign` times the difference of the two compared values is above 0.

    The result is then true, unless the comparison `asks_for_silence`, as v < 1 does.
    """

    operation: str
    sign: int
    asks_for_silence: bool
    fires_at_threshold: bool

    @classmethod
    def of(cls, threshold: Value) -> "Comparison":
        first, second, *_ = (*threshold.arguments, *threshold.keywords.values(), None)
        operation, is_below = threshold.operation, threshold.operation in BELOW
        if isinstance(first, Value) and isinstance(second, Value):
            sign = -1 if is_below else 1
        else:
            sign = 1 if isinstance(first, Value) else -1
            sign *= -1 if _is_negated(threshold.operands[0]) else 1
        asks_for_silence = is_below == (sign == 1)
        includes = operation in ("ge", "le", "floor") or operation.endswith("equal")
        includes |= operation == "heaviside" and torch.is_tensor(second) and bool(second.any())
        return cls(operation, sign, asks_for_silence, includes != asks_for_silence)

    def distance(self, compared: list[Any]) -> Tensor:
        other = OWN_THRESHOLD[self.operation] if self.operation in OWN_THRESHOLD else compared[1]
        return precise(self.sign * (1.0 * compared[0] - 1.0 * other))

    def result(self, fired: Tensor, dtype: torch.dtype) -> Tensor:
        true = fired != self.asks_for_silence
        if self.operation in ("sign", "sgn"):
            return 2 * true.double() - 1
        return true if dtype == torch.bool else true.double()


def _is_negated(value: Value) -> bool:
    """As in θ − v."""
    from_constant = value.operation == "sub" and not isinstance(value.arguments[0], Value)
    return from_constant or (value.operation in ("rsub", "neg") and len(value.operands) == 1)


def replayed(value: Value, tensor_of: Callable[[Any], Tensor]) -> Tensor:
    """An elementwise call, with `tensor_of` each of its tensors."""

    def given(each: Any) -> Any:
        return tensor_of(each) if isinstance(each, Value | Tensor) else each

    if value.operation in CASTS:
        source = tensor_of(value.arguments[0])
        return source.double() if value.dtype.is_floating_point else source.to(value.dtype)
    keywords = {key: given(each) for key, each in value.keywords.items()}
    return repeated(value.function, [given(each) for each in value.arguments], keywords)


def spikes_of(threshold: Value, flow: Flow, left_out: Container[Value] = ()) -> dict[Value, Levels]:
    axes = (2 * _TRIES, *[1] * len(threshold.shape))
    fired = (torch.arange(2 * _TRIES) >= _TRIES).view(axes)
    tried = {threshold: Comparison.of(threshold).result(fired, threshold.dtype)}
    voltage = flow.order.get([threshold, *voltage_of(threshold)][-1], 0)
    generator = torch.Generator().manual_seed(0)

    def tensor_of(value: Any, depth: int = 0) -> Tensor:
        if not isinstance(value, Value):
            return precise(without_repeats(value))
        if value not in tried:
            is_later = flow.order.get(value, 0) > voltage and value.operation not in THRESHOLDS
            if value.is_elementwise and is_later and depth < _DEEPEST:
                tried[value] = replayed(value, lambda each: tensor_of(each, depth + 1))
            else:
                noise = 2 * torch.randn(axes, generator=generator, dtype=torch.float64)
                tried[value] = noise > 0 if value.dtype == torch.bool else noise
        return tried[value]

    found: dict[Value, Levels] = {}
    detours = {threshold: 0}

    def passes(value: Value) -> bool:
        if not value.is_elementwise or value.shape != threshold.shape or value in left_out:
            return False
        before = (
            min(detours[x] for x in value.operands if x in detours) if value not in detours else 0
        )
        if levels := _levels(tensor_of(value).double()):
            found[value] = levels
        detours[value] = 0 if levels else before + 1
        return detours[value] <= _LONGEST_DETOUR

    passes(threshold)
    for _ in flow.onward([threshold], passes):
        pass
    return found


def most_spikes(threshold: Value, spikes: dict[Value, Levels]) -> int | None:
    """On one step, after any clipping. None if there is no limit."""
    if threshold.operation not in COUNTING:
        return 1
    tried, most = {threshold: torch.tensor(float(_MANY), dtype=torch.float64)}, _MANY
    for value, levels in spikes.items():
        if value not in tried and all(operand in tried for operand in value.operands):
            tried[value] = replayed(value, lambda x: tried[x] if x in tried else precise(x))
            most = min(most, round(float(((tried[value] - levels.base) / levels.height).max())))
    return most if most < _MANY else None


def _levels(tried: Tensor) -> Levels | None:
    if len(tried) != 2 * _TRIES:
        return None
    silent, firing = tried.round(decimals=12).split(_TRIES)
    if not all(torch.allclose(each, each[:1], atol=1e-9) for each in (silent, firing)):
        return None
    height = firing[0] - silent[0]
    return Levels(silent[0], height) if height.any() else None
