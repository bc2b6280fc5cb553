"""What flows between another tool's neurons: linear operations, folded as they come."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from cqp_deploy.ir.connections import INPUT, Connection, Delay, Folded
from cqp_deploy.ir.folding import Linear, fold, shifting, sum_pooling
from cqp_deploy.ir.geometry import Shape, Window, is_spatial, shape_text
from cqp_deploy.ir.patterns import Conv, Dense, OneToOne, PatternError, per_channel, per_neuron
from cqp_deploy.support.errors import InputError
from cqp_deploy.support.limits import check_shape

OWN_SPIKES = -3  # the source of feedback, until its layer has a number
CHECK_SIZES = "Check the order and the sizes of the layers, and the shape of the input."


@contextmanager
def blaming(
    name: str, remedy: str = "Put neurons before it, or leave that step out."
) -> Iterator[None]:
    try:
        yield
    except PatternError as error:
        raise InputError(f"Layer '{name}' {error}.", remedy) from error


def broadcast(values: Tensor, shape: Shape, name: str) -> Tensor:
    """A value for each neuron, from one for all, one for each channel, or one for each."""
    size, values = math.prod(shape), values.detach().cpu().double()
    if values.numel() == 1:
        return values.flatten().expand(size)
    if values.numel() == size:
        return values.flatten()
    if values.numel() == shape[0] and values.shape[-1] in (1, values.numel()):
        return per_neuron(values.flatten(), shape)
    raise InputError(
        f"'{name}' has {values.numel()} values, but {size} neurons arrive there.", CHECK_SIZES
    )


@dataclass(frozen=True, eq=False)
class Signal:
    """A sum of weighted spikes and a bias, in float64, on its way to neurons.

    `name` is that of its last weights. With `max_of`, what arrives is not that sum but its largest
    value in each window, and `shape` is still the sum's.
    """

    shape: Shape
    terms: tuple[Connection, ...]
    bias: Tensor
    name: str | None = None
    max_of: tuple[str, Window] | None = None

    @classmethod
    def of(cls, source: int, shape: Shape) -> "Signal":
        check_shape(shape, "A layer")
        ones = torch.ones(shape, dtype=torch.float64)
        return cls(shape, (Connection(source, ones, OneToOne(shape)),), 0 * ones.flatten())

    @classmethod
    def input(cls, shape: Shape) -> "Signal":
        # It stays flat for a linear layer, whose columns can then be pruned one by one.
        return replace(cls.of(INPUT, (math.prod(shape),)), shape=shape)

    @classmethod
    def constant(cls, values: Tensor) -> "Signal":
        return cls((values.numel(),), (), values.detach().cpu().double().flatten())

    @classmethod
    def feedback(cls, shape: Shape) -> "Signal":
        """The spikes, on the step before, of the neurons that this signal will enter."""
        return cls.of(OWN_SPIKES, shape)

    @property
    def arriving_shape(self) -> Shape:
        return self.max_of[1].output(self.shape) if self.max_of else self.shape

    @property
    def size(self) -> int:
        return math.prod(self.arriving_shape)

    @property
    def feeds_back(self) -> bool:
        return any(term.source == OWN_SPIKES for term in self.terms)

    @property
    def is_plain(self) -> bool:
        """Whether it is the spikes of one source, each times a gain above 0."""
        if len(self.terms) != 1 or self.bias.any() or self.max_of:
            return False
        (term,) = self.terms
        return isinstance(term.pattern, OneToOne) and bool((term.weight > 0).all())

    def reshaped(self, name: str, shape: Shape) -> "Signal":
        if math.prod(shape) != self.size:
            raise InputError(
                f"Layer '{name}' takes {shape_text(shape)} values, "
                f"but gets {shape_text(self.arriving_shape)}.",
                CHECK_SIZES,
            )
        return self if self.max_of else replace(self, shape=shape)

    def scale(self, name: str, gain: Tensor, shift: Tensor | None = None) -> "Signal":
        gains, shifts = (
            self.for_each(torch.zeros(1) if values is None else values, name)
            for values in (gain, shift)
        )
        if self.max_of and (gains < 0).any():
            raise InputError(
                f"Layer '{name}' has a negative gain between a max pooling and its neurons.",
                "Move it before the pooling, or move the pooling after the neurons.",
            )
        with blaming(name, "Give each channel one value."):
            terms = [replace(t, weight=t.pattern.scaled(t.weight, gains)) for t in self.terms]
        return replace(self, terms=tuple(terms), bias=self.bias * gains + shifts)

    def batch_norm(self, name: str, statistics: dict[str, Tensor], epsilon: float) -> "Signal":
        mean, variance = statistics["running_mean"].double(), statistics["running_var"].double()
        gain = statistics.get("weight", torch.ones(1)) / (variance + epsilon).sqrt()
        return self.scale(name, gain, statistics.get("bias", torch.zeros(1)) - mean * gain)

    def linear(self, name: str, weight: Tensor, bias: Tensor | None = None) -> "Signal":
        if weight.ndim != 2 or weight.shape[1] != self.size or not len(weight):
            raise InputError(
                f"Layer '{name}' has weights of shape {tuple(weight.shape)}, "
                f"but gets {self.size} inputs.",
                CHECK_SIZES,
            )
        pattern = Dense(self.shape, (len(weight),))
        return self._weighted(name, (pattern, weight), Folded("dense"), bias)

    def conv(
        self, name: str, weight: Tensor, bias: Tensor | None, window: Window, groups: int = 1
    ) -> "Signal":
        if len(self.shape) != 3 or weight.ndim != 4 or weight.shape[1] * groups != self.shape[0]:
            raise InputError(
                f"Layer '{name}' has a kernel of shape {tuple(weight.shape)} in {groups} "
                f"group(s), but gets {shape_text(self.arriving_shape)} values.",
                CHECK_SIZES,
            )
        with blaming(name, CHECK_SIZES):
            pattern = Conv(self.shape, len(weight), window, groups)
        return self._weighted(name, (pattern, weight), Folded("conv", window), bias)

    def sum_pool(self, name: str, window: Window, gain: float = 1.0) -> "Signal":
        with blaming(name, CHECK_SIZES):
            pattern, ones = sum_pooling(self.shape, window)
        pooled = self._weighted(name, (pattern, gain * ones), Folded("pool", window, gain))
        return replace(pooled, name=self.name or name)

    def pad(self, name: str, before: tuple[int, int], after: tuple[int, int]) -> "Signal":
        with blaming(name, CHECK_SIZES):
            padding = shifting(self.shape, before, after)
        return replace(self._weighted(name, padding, Folded("pad")), name=self.name)

    def delay(self, name: str, steps: Tensor) -> "Signal":
        """The bias is not delayed: the chip has none that starts late."""
        by_neuron = self.for_each(steps, name).long()

        def later(term: Connection) -> Connection:
            added = Delay.of(by_neuron, at_target=not isinstance(term.pattern, OneToOne))
            if (
                not (added.uniform or term.delay.uniform)
                and added.at_target != term.delay.at_target
            ):
                raise InputError(
                    f"Layer '{name}' gives each target a delay, after one for each source.",
                    "Keep one of the two, or give that one a single value.",
                )
            at_target = term.delay.at_target if added.uniform else added.at_target
            return replace(term, delay=Delay.of(term.delay.steps + added.steps, at_target))

        return replace(self, terms=tuple(map(later, self.terms)))

    def add(self, name: str, other: "Signal") -> "Signal":
        if not other.terms:
            return self.scale(name, torch.ones(1), other.bias)
        self.require_linear(name)
        other.require_linear(name)
        other.reshaped(name, self.shape)
        terms = list(self.terms)
        for term in other.terms:
            same = next((t for t in terms if _same_synapses(t, term)), None)
            if same is None:
                terms.append(term)
            else:
                terms[terms.index(same)] = replace(same, weight=same.weight + term.weight)
        shape = self.shape if is_spatial(self.shape) else other.shape
        return Signal(shape, tuple(terms), self.bias + other.bias, self.name or other.name)

    def _weighted(
        self, name: str, operation: Linear, step: Folded, bias: Tensor | None = None
    ) -> "Signal":
        self.require_linear(name)
        pattern, weight = operation[0], operation[1].detach().cpu().double()
        check_shape(pattern.target_shape, f"Layer '{name}'")
        terms = []
        for term in self.terms:
            if term.delay.at_target:
                raise InputError(
                    f"Layer '{name}' mixes values that each have a delay of their own.",
                    "Put neurons between that delay and this layer.",
                )
            with blaming(name):
                folded, weights = fold((term.pattern, term.weight), (pattern, weight))
            terms.append(replace(term, weight=weights, pattern=folded, folded=(*term.folded, step)))
        total = pattern.apply(weight, self.bias)
        if bias is not None:
            total = total + broadcast(bias, pattern.target_shape, name)
        return Signal(pattern.target_shape, tuple(terms), total, name)

    def for_each(self, values: Tensor, name: str) -> Tensor:
        """A value for each neuron of the sum, from values for what arrives."""
        arriving = broadcast(values, self.arriving_shape, name)
        if not self.max_of:
            return arriving
        by_channel = per_channel(arriving, self.arriving_shape)
        if len(by_channel) != self.shape[0]:
            raise InputError(
                f"Layer '{name}' varies within a channel, behind a max pooling of currents.",
                "Give each channel one value, or move the pooling after the neurons.",
            )
        return per_neuron(by_channel, self.shape)

    def require_linear(self, name: str) -> None:
        if self.max_of:
            raise InputError(
                f"Layer '{name}' takes the max pooling '{self.max_of[0]}' of values that are not "
                "the spikes of one layer.",
                "Put the pooling directly after neurons or directly before them, or use an "
                "average pooling.",
            )


def total(name: str, signals: Sequence[Signal]) -> Signal:
    first, *others = signals
    for other in others:
        first = first.add(name, other)
    return first


def _same_synapses(one: Connection, other: Connection) -> bool:
    return (
        (one.source, one.pattern, one.delay.at_target)
        == (other.source, other.pattern, other.delay.at_target)
    ) and torch.equal(one.delay.steps, other.delay.steps)
