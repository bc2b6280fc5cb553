"""A network in Loihi's integer formats: what is simulated exactly, placed and exported."""

from dataclasses import dataclass, field
from typing import Literal

import torch
from torch import Tensor

from cqp_deploy.ir.connections import INPUT, Connection, Node, Role
from cqp_deploy.ir.geometry import positions
from cqp_deploy.ir.graph import check_graph, depths, quiet_steps
from cqp_deploy.ir.history import History
from cqp_deploy.ir.input_coding import InputCoding
from cqp_deploy.ir.network import check_coding
from cqp_deploy.ir.readout import Readout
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
WEIGHT_BITS = 8
WEIGHT_EXPONENT = NumberFormat(-8, 7)
WHOLE_EXPONENT = NumberFormat(-1, 7)  # weights are even, so under these no product is rounded
DECAY = NumberFormat(0, 4095)
THRESHOLD = NumberFormat(0, 2**17 - 1)
BIAS = NumberFormat(-4096, 4095)
BIAS_EXPONENT = NumberFormat(0, 7)
GRADED_SUM = NumberFormat(-(2**23), 2**23 - 1)
ACCUMULATOR = NumberFormat(-(2**15), 2**15 - 1)
DECAY_UNITY = 4096
STATE_LIMIT = 2**23
STATE_UNIT = 64  # one unit of weight or of threshold, in units of u and v
MAX_DECAY_GROUPS = 4  # each distinct (du, dv) in a layer is a Lava process of its own

Rule = Literal["lava", "loihi2", "loihi1"]
"""How weight · input · 2^exponent becomes whole. Lava rounds each sum down. Loihi 2 rounds each
product half away from zero. Loihi 1 drops each weight's low bits, which rounds it down."""


@dataclass(frozen=True, eq=False)
class ChipLayer(Node):
    """With decay(x, d) = x · (4096 − d) / 4096, rounded toward zero:

        a = the sum over connections of (weights · s) · 2^exponent, each rounded down
        u = decay(u, du + 1) + 64 · a                          wraps at 24 bits
        v = decay(v, dv) + u + bias · 2^bias_exponent          saturates at 24 bits
        spike = v > 64 · threshold, and then v = 0

    du, dv and bias are int32, one a neuron. A readout has `fires` off and the largest threshold.
    `scale` is the weight that stands for 1.0. A graded layer sends max(a, 0), and has none of the rest.
    """

    du: Tensor
    dv: Tensor
    threshold: int
    bias: Tensor
    bias_exponent: int
    fires: bool = True
    scale: float = 1.0

    def __post_init__(self) -> None:
        self._require([c.role for c in self.incoming][:1] == ["input"], "connections")
        self._require(len(self.shape) in (1, 3), "shape")
        for connection in self.incoming:
            sound = connection.is_sound and WEIGHT.holds(connection.weight)
            self._require(sound, f"{connection.role} weights")
            self._require(WEIGHT_EXPONENT.holds(connection.exponent), "weight exponent")
        for decay in (self.du, self.dv):
            self._require(decay.shape == (self.size,) and DECAY.holds(decay), "decays")
        self._require(self.bias.shape == (self.size,) and BIAS.holds(self.bias), "biases")
        self._require(BIAS_EXPONENT.holds(self.bias_exponent), "bias exponent")
        self._require(THRESHOLD.holds(self.threshold), "threshold")

    @property
    def processes(self) -> Tensor:
        """For each neuron, the number of its Lava process: one for each part and pair of decays."""
        sizes = torch.tensor([len(part) for part in self.part_channels]) * positions(self.shape)
        kinds = (torch.repeat_interleave(sizes) * DECAY_UNITY + self.du) * DECAY_UNITY + self.dv
        numbers: Tensor = kinds.unique(return_inverse=True)[1]
        return numbers

    def after_reset(self, spikes: Tensor, voltage: Tensor) -> Tensor:
        """Under a reset by subtraction, the membrane is in u and v only shows it."""
        lost = self.threshold * STATE_UNIT if self.with_roles("reset") else voltage
        return voltage - spikes.to(voltage.dtype) * lost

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
    The readout takes voltages in the chip's units. `rule` is the one to simulate, and is not stored.

    In a sigma-delta network, the graded layers are those of `simulation.sigma_delta`, and the last
    is their running sum. It has no reset: the host clears it once a sequence has passed all layers.
    Without `drifts`, it is simulated as if it kept the bits that Lava drops.
    """

    coding: InputCoding
    input_levels: float | None
    steps: int
    period: int
    layers: tuple[ChipLayer, ...]
    history: History = field(default_factory=History)
    chosen_readout: Readout | None = None
    rule: Rule = "lava"
    drifts: bool = True

    def __post_init__(self) -> None:
        check_coding(self.coding)
        firing = [layer.fires for layer in self.layers]
        check_graph(self.layers, firing, len(self.coding.kept), self.steps)
        self.readout.check(self.layers[-1].size, firing[-1])
        delays = sum(c.delay.longest for layer in self.layers for c in layer.incoming)
        shortest = self.steps + quiet_steps(self.layers, INPUT)
        sound = self.period.bit_count() == 1 and shortest <= self.period <= 2 * (
            self.steps + delays
        )
        if self.is_sigma_delta:
            sound = self.period == self.steps + depths(self.layers)[-1]
        if not sound:
            raise InputError(
                f"A period of {self.period} does not suit {self.steps} steps.",
                "Export the model again.",
            )

    @property
    def readout(self) -> Readout:
        return self.chosen_readout or Readout.usual(self.layers[-1].fires)

    @property
    def outputs(self) -> int:
        return self.readout.outputs(self.layers[-1].size)

    @property
    def sizes(self) -> tuple[int, ...]:
        return (len(self.coding.kept), *(layer.size for layer in self.layers))

    @property
    def is_sigma_delta(self) -> bool:
        return self.coding.delta_threshold is not None

    @property
    def rounding_proof(self) -> bool:
        """Whether all rules give the same sums, whatever the input."""
        return not any(is_rounded(c) for layer in self.layers for c in layer.incoming)

    def control_line(self, layer: int, role: Role) -> Tensor:
        """The spikes of a layer's control line over one period."""
        time = torch.arange(self.period)
        if role == "bias":
            return (time < self.steps).float()
        return (time >= self.period - self.flush_steps(layer)).float()

    def flush_steps(self, layer: int) -> int:
        return max(1, quiet_steps(self.layers, layer))


def is_rounded(connection: Connection) -> bool:
    """Whether any weight · 2^exponent is a fraction."""
    if connection.exponent >= WHOLE_EXPONENT.low:
        return False
    return bool(connection.weight.bitwise_and(2**-connection.exponent - 1).any())


def weight_bits(connection: Connection) -> int:
    """The fewest bits that hold these weights: the chip fills the low ones with zeros."""
    if connection.weight.is_floating_point():
        return WEIGHT_BITS
    for bits in range(2, WEIGHT_BITS):
        if not connection.weight.bitwise_and(2 ** (WEIGHT_BITS + 1 - bits) - 1).any():
            return bits
    return WEIGHT_BITS


def kernel_bits(connection: Connection) -> int:
    """The same for a shared kernel, which has no exponent and so may leave its high bits unused."""
    if connection.weight.is_floating_point():
        return WEIGHT_BITS
    reduced = connection.weight >> (WEIGHT_BITS + 1 - weight_bits(connection))
    return 1 + max(int(reduced.max()), -1 - int(reduced.min()), 1).bit_length()
