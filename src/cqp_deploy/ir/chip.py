"""A network in Loihi's integer formats: what is simulated exactly, placed and exported."""

from dataclasses import dataclass, field
from typing import Literal

import torch
from torch import Tensor

from cqp_deploy.ir.input_coding import InputCoding
from cqp_deploy.ir.network import History, check_chain, check_coding
from cqp_deploy.support.errors import InputError


@dataclass(frozen=True)
class NumberFormat:
    """The whole numbers from `low` to `high` that are multiples of `step`."""

    low: int
    high: int
    step: int = 1

    def nearest(self, values: Tensor) -> Tensor:
        """Round to the nearest number of the format, and clip to its range."""
        return ((values / self.step).round() * self.step).clamp(self.low, self.high).to(torch.int32)

    def holds(self, values: Tensor | int) -> bool:
        numbers = torch.as_tensor(values)
        if numbers.min() < self.low or numbers.max() > self.high:
            return False
        return self.step == 1 or not numbers.bitwise_and(self.step - 1).any()


WEIGHT = NumberFormat(-256, 254, step=2)  # the sign takes the lowest of 8 bits
WEIGHT_EXPONENT = NumberFormat(-8, 7)
DECAY = NumberFormat(0, 4095)
THRESHOLD = NumberFormat(0, 2**17 - 1)
BIAS = NumberFormat(-4096, 4095)
BIAS_EXPONENT = NumberFormat(0, 7)
ACCUMULATOR = NumberFormat(-(2**15), 2**15 - 1)
DECAY_UNITY = 4096
STATE_LIMIT = 2**23
STATE_UNIT = 64  # one unit of weight or of threshold, in units of u and v
MAX_DECAY_GROUPS = 4  # each distinct (du, dv) in a layer is a Lava process of its own

Role = Literal["input", "recurrent", "reset", "bias", "flush"]
"""Where a projection's spikes come from.

input      the layer before, or the network's input
recurrent  the layer's own spikes of the step before
reset      the same, through a diagonal that takes the threshold off a neuron that fired
bias       one control line that spikes on each of the first `steps` steps of the period
flush      one control line that spikes on the period's last step. It silences a layer with
           feedback, whose last spikes would otherwise arrive in the next sample
"""
FEEDBACK_ROLES: tuple[Role, ...] = ("recurrent", "reset")
CONTROL_ROLES: tuple[Role, ...] = ("bias", "flush")


@dataclass(frozen=True, eq=False)
class Projection:
    """a = (weights · s) · 2^exponent, rounded down. Weights are int32, targets × sources."""

    role: Role
    weights: Tensor
    exponent: int


@dataclass(frozen=True, eq=False)
class ChipLayer:
    """With a the sum over `projections`, and decay(x, d) = x · (4096 − d) / 4096 toward zero:

        u = decay(u, du + 1) + 64 · a                          wraps at 24 bits
        v = decay(v, dv) + u + bias · 2^bias_exponent          saturates at 24 bits
        spike = v > 64 · threshold, and then v = 0

    du, dv and bias are int32, one a neuron. The first projection is the input. A readout has
    `fires` off and the largest threshold. `scale` is the weight that stands for 1.0.
    """

    name: str
    projections: tuple[Projection, ...]
    du: Tensor
    dv: Tensor
    threshold: int
    bias: Tensor
    bias_exponent: int
    fires: bool = True
    scale: float = 1.0

    def __post_init__(self) -> None:
        roles = [projection.role for projection in self.projections]
        self._require(roles[:1] == ["input"] and len(set(roles)) == len(roles), "projections")
        self._require(self.weights.ndim == 2 and 0 not in self.weights.shape, "input weights")
        for projection in self.projections:
            sources = 1 if projection.role in CONTROL_ROLES else self.size
            shaped = projection.role == "input" or projection.weights.shape == (self.size, sources)
            self._require(shaped and WEIGHT.holds(projection.weights), f"{projection.role} weights")
            self._require(WEIGHT_EXPONENT.holds(projection.exponent), "weight exponent")
        for decay in (self.du, self.dv):
            self._require(decay.shape == (self.size,) and DECAY.holds(decay), "decays")
        self._require(self.bias.shape == (self.size,) and BIAS.holds(self.bias), "biases")
        self._require(BIAS_EXPONENT.holds(self.bias_exponent), "bias exponent")
        self._require(THRESHOLD.holds(self.threshold), "threshold")

    @property
    def weights(self) -> Tensor:
        return self.projections[0].weights

    @property
    def size(self) -> int:
        return self.weights.shape[0]

    @property
    def has_feedback(self) -> bool:
        return any(projection.role in FEEDBACK_ROLES for projection in self.projections)

    def _require(self, condition: bool, what: str) -> None:
        if not condition:
            raise InputError(
                f"The chip cannot hold the {what} of layer '{self.name}'.",
                "Export the model again.",
            )


@dataclass(frozen=True, eq=False)
class ChipNetwork:
    """Each sample takes `period` steps, a power of two; the answer is read from the first `steps`.

    `input_levels` is the graded spike that stands for an input of 1.0, or None for plain spikes.
    """

    coding: InputCoding
    input_levels: float | None
    steps: int
    period: int
    layers: tuple[ChipLayer, ...]
    history: History = field(default_factory=History)

    def __post_init__(self) -> None:
        check_coding(self.coding)
        check_chain(
            self.coding,
            self.steps,
            [(layer.name, layer.weights, layer.fires) for layer in self.layers],
        )
        if self.period.bit_count() != 1 or not self.steps <= self.period <= 2 * self.steps:
            raise InputError(
                f"A period of {self.period} is not the power of two for {self.steps} steps.",
                "Export the model again.",
            )


def period_for(steps: int, flushed: bool) -> int:
    """The shortest period that the chip allows. Flushing takes a step of its own."""
    return 1 << (steps + flushed - 1).bit_length()


def control_line(role: Role, steps: int, period: int) -> Tensor:
    """The spikes of a control line over one period."""
    time = torch.arange(period)
    return (time < steps if role == "bias" else time == period - 1).float()
