"""The ways in which weights join one population to another.

Other stages use only what `Pattern` offers, and so never ask which kind they hold. Every weight
tensor runs through the target's channels first, so it reshapes to a row for each channel.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import asdict, dataclass, replace
from typing import Annotated, Any, Literal

import numpy as np
import torch
from numpy.typing import NDArray
from pydantic import Field, PositiveInt
from torch import Tensor
from torch.nn.functional import conv2d, linear, unfold

from cqp_deploy.ir.geometry import (
    Pair,
    Shape,
    Tile,
    Window,
    is_spatial,
    positions,
    shape_text,
    with_channels,
)
from cqp_deploy.ir.pooling import sum_pool
from cqp_deploy.ir.unrolling import unroll

Reach = tuple[NDArray[np.int64], NDArray[np.int32]]
"""Source numbers, and how many synapses each has into some set of targets."""

_VALUES_A_CALL = 2**22
_LARGEST_CONV_ARGUMENT = 127  # Lava's Conv keeps its groups and its geometry in 8 signed bits


class PatternError(ValueError):
    """No pattern can hold what was asked for. The text completes "Layer 'name' ..."."""


@dataclass(frozen=True)
class Pattern(ABC):
    source_shape: Shape

    @property
    @abstractmethod
    def target_shape(self) -> Shape: ...

    @property
    @abstractmethod
    def weight_shape(self) -> tuple[int, ...]: ...

    @abstractmethod
    def apply(self, weight: Tensor, signal: Tensor, bias: Tensor | None = None) -> Tensor:
        """From (..., sources) to (..., targets). `bias` has a value for each target channel."""

    @abstractmethod
    def reach(self, present: NDArray[np.bool_], tile: Tile) -> Reach:
        """The synapses into `tile`, by source. `present` marks the weights that are not 0."""

    @abstractmethod
    def source_channels(self) -> Tensor:
        """The source channel of each weight, in a shape that broadcasts to the weights."""

    @abstractmethod
    def select(self, weight: Tensor, sources: Tensor, targets: Tensor) -> tuple["Pattern", Tensor]:
        """The pattern and weights that are left between the channels that two masks keep."""

    @abstractmethod
    def __str__(self) -> str: ...

    @property
    def sources(self) -> int:
        return math.prod(self.source_shape)

    @property
    def targets(self) -> int:
        return math.prod(self.target_shape)

    @property
    def channelwise(self) -> bool:
        """Whether each channel feeds only its own, so that both ends must lose it together."""
        return False

    @property
    def separable(self) -> bool:
        """Whether `select` can take any channels away."""
        return True

    @property
    def all_to_all(self) -> bool:
        """Whether any source may reach any target, so that a full matrix is worth storing."""
        return False

    @property
    def shares_weights(self) -> bool:
        """Whether one weight serves many targets."""
        return False

    @property
    def kernel_rows(self) -> int | None:
        """The weights of one channel, where the chip can hold them as one shared kernel."""
        return None

    @property
    def fan_in_per_weight(self) -> int:
        """The most synapses that one weight gives one target."""
        return 1

    def description(self) -> dict[str, Any]:
        return asdict(self)

    def synapses(self, weight: Tensor) -> Any:
        """A sparse matrix of targets × sources."""
        return unroll(self.description(), weight.numpy())

    def matrix(self, weight: Tensor) -> Tensor | None:
        """The weights as targets × sources, for the patterns where that is no waste."""
        return None

    def taps(self, signal: Tensor) -> Tensor:
        """For a kernel: what its weights read, as groups × weights of a channel × all places."""
        raise PatternError("has no kernel")

    def scaled(self, weight: Tensor, gain: Tensor) -> Tensor:
        """Weights under which each target gets `gain` times as much."""
        return (weight.reshape(self.targets, -1) * gain[:, None]).reshape(weight.shape)

    def spread(self, weight: Tensor, values: Tensor) -> Tensor:
        """The transpose of `apply`: from (..., targets) to (..., sources)."""
        with torch.enable_grad():
            signal = values.new_zeros(*values.shape[:-1], self.sources, requires_grad=True)
            return torch.autograd.grad(self.apply(weight.detach(), signal), signal, values)[0]

    def load(self, by_source: Tensor) -> Tensor:
        """For each weight, `by_source` summed over its synapses. It broadcasts to the weights."""
        with torch.enable_grad():
            weight = by_source.new_zeros(self.weight_shape, requires_grad=True)
            return torch.autograd.grad(self.apply(weight, by_source[None]).sum(), weight)[0]


@dataclass(frozen=True)
class Dense(Pattern):
    """Weights are targets × sources."""

    shape: Shape
    kind: Literal["dense"] = "dense"
    all_to_all = True

    @property
    def target_shape(self) -> Shape:
        return self.shape

    @property
    def weight_shape(self) -> tuple[int, ...]:
        return self.targets, self.sources

    def __str__(self) -> str:
        return "dense"

    def apply(self, weight: Tensor, signal: Tensor, bias: Tensor | None = None) -> Tensor:
        return linear(signal, weight, None if bias is None else per_neuron(bias, self.shape))

    def reach(self, present: NDArray[np.bool_], tile: Tile) -> Reach:
        run = slice(tile.channels.start, tile.channels.stop)
        rows = present[tile.neurons(self.shape) if is_spatial(self.shape) else run]
        return np.arange(self.sources), rows.view(np.uint8).sum(axis=0, dtype=np.int32)

    def source_channels(self) -> Tensor:
        return per_neuron(torch.arange(self.source_shape[0]), self.source_shape)[None]

    def select(self, weight: Tensor, sources: Tensor, targets: Tensor) -> tuple[Pattern, Tensor]:
        rows, columns = per_neuron(targets, self.shape), per_neuron(sources, self.source_shape)
        smaller = Dense(_kept(self.source_shape, sources), _kept(self.shape, targets))
        return smaller, weight[rows][:, columns]

    def matrix(self, weight: Tensor) -> Tensor:
        return weight

    def spread(self, weight: Tensor, values: Tensor) -> Tensor:
        return values @ weight

    def load(self, by_source: Tensor) -> Tensor:
        return by_source[None]


@dataclass(frozen=True)
class OneToOne(Pattern):
    """Each neuron feeds the one of the same number. Weights have the shape of the neurons."""

    kind: Literal["one-to-one"] = "one-to-one"
    channelwise = True

    @property
    def target_shape(self) -> Shape:
        return self.source_shape

    @property
    def weight_shape(self) -> tuple[int, ...]:
        return self.source_shape

    def __str__(self) -> str:
        return "one to one"

    def apply(self, weight: Tensor, signal: Tensor, bias: Tensor | None = None) -> Tensor:
        product = signal * weight.flatten()
        return product if bias is None else product + per_neuron(bias, self.source_shape)

    def reach(self, present: NDArray[np.bool_], tile: Tile) -> Reach:
        neurons = tile.neurons(self.source_shape)
        return neurons, present.ravel()[neurons].astype(np.int32)

    def source_channels(self) -> Tensor:
        return torch.arange(self.source_shape[0]).view(-1, *(1 for _ in self.source_shape[1:]))

    def select(self, weight: Tensor, sources: Tensor, targets: Tensor) -> tuple[Pattern, Tensor]:
        return OneToOne(_kept(self.source_shape, targets)), weight[targets]

    def matrix(self, weight: Tensor) -> Tensor | None:
        return None if is_spatial(self.source_shape) else torch.diag(weight)


@dataclass(frozen=True)
class Conv(Pattern):
    """PyTorch's Conv2d. Weights are channels × source channels in a group × rows × columns."""

    channels: PositiveInt
    window: Window
    groups: PositiveInt = 1
    kind: Literal["conv"] = "conv"
    shares_weights = True

    def __post_init__(self) -> None:
        if len(self.source_shape) != 3 or min(self.target_shape) < 1:
            raise PatternError(
                f"slides a {shape_text(self.window.extent)} window over an input of "
                f"{shape_text(self.source_shape)}, which is too small for it"
            )
        if self.channels % self.groups or self.source_shape[0] % self.groups:
            raise PatternError(f"has channels that do not divide into {self.groups} groups")

    @classmethod
    def depthwise(cls, shape: Shape, window: Window) -> "Conv":
        return cls(shape, shape[0], window, groups=shape[0])

    @property
    def target_shape(self) -> Shape:
        return with_channels(self.window.output(self.source_shape), self.channels)

    @property
    def weight_shape(self) -> tuple[int, ...]:
        return self.channels, self.source_shape[0] // self.groups, *self.window.kernel

    @property
    def channelwise(self) -> bool:
        return self.groups == self.channels == self.source_shape[0]

    @property
    def separable(self) -> bool:
        return self.groups == 1 or self.channelwise

    @property
    def kernel_rows(self) -> int | None:
        largest = max(self.groups, *(max(pair) for pair in asdict(self.window).values()))
        return math.prod(self.weight_shape[1:]) if largest <= _LARGEST_CONV_ARGUMENT else None

    def __str__(self) -> str:
        usual = asdict(Window(self.window.kernel))
        options = [
            f"{name} {pair[0] if pair[0] == pair[1] else shape_text(pair)}"
            for name, pair in asdict(self.window).items()
            if pair != usual[name]
        ]
        groups = [f"{self.groups} groups"] if self.groups > 1 else []
        return ", ".join([f"conv {shape_text(self.window.kernel)}", *options, *groups])

    def apply(self, weight: Tensor, signal: Tensor, bias: Tensor | None = None) -> Tensor:
        window, images = self.window, signal.reshape(-1, *self.source_shape)
        arguments = weight, bias, window.stride, window.padding, window.dilation, self.groups
        count = max(1, _VALUES_A_CALL // max(self.sources, self.targets))
        is_learning = any(x is not None and x.requires_grad for x in (signal, weight, bias))
        if len(images) <= count or is_learning:
            return conv2d(images, *arguments).reshape(*signal.shape[:-1], -1)
        # PyTorch copies the input and the result into a layout of its own, so it gets a few at a time.
        result = images.new_empty(len(images), self.targets)
        for few, rows in zip(images.split(count), result.split(count), strict=True):
            rows.copy_(conv2d(few, *arguments).flatten(1))
        return result.view(*signal.shape[:-1], -1)

    def reach(self, present: NDArray[np.bool_], tile: Tile) -> Reach:
        size, first, end = self.channels // self.groups, tile.channels.start, tile.channels.stop
        by_group = np.zeros((self.groups, *present.shape[1:]), dtype=np.float32)
        for group in range(first // size, -(-end // size)):
            own = present[max(first, group * size) : min(end, (group + 1) * size)]
            by_group[group] = own.sum(axis=0, dtype=np.int32)
        taps = by_group.reshape(-1, *self.window.kernel)
        (rows, down), (columns, across) = self._read(0, tile.rows), self._read(1, tile.columns)
        field = Tile(range(len(taps)), rows, columns)
        return field.neurons(self.source_shape), (down.T @ taps @ across).astype(np.int32).ravel()

    def taps(self, signal: Tensor) -> Tensor:
        window, images = self.window, signal.reshape(-1, *self.source_shape)
        read = unfold(images, window.kernel, window.dilation, window.padding, window.stride)
        return read.transpose(0, 1).reshape(self.groups, read.shape[1] // self.groups, -1)

    def _read(self, axis: int, targets: range) -> tuple[range, NDArray[np.float32]]:
        """The sources that `targets` read along one axis, and taps × those: 1 where one reads."""
        window = self.window
        first = np.array(targets) * window.stride[axis] - window.padding[axis]
        read = first + window.dilation[axis] * np.arange(window.kernel[axis])[:, None]
        sources = range(max(0, read.min()), min(self.source_shape[axis + 1], read.max() + 1))
        return sources, np.stack([np.isin(sources, tap) for tap in read]).astype(np.float32)

    def source_channels(self) -> Tensor:
        by_group = torch.arange(self.source_shape[0]).view(self.groups, -1, 1, 1)
        return by_group.repeat_interleave(self.channels // self.groups, dim=0)

    def select(self, weight: Tensor, sources: Tensor, targets: Tensor) -> tuple[Pattern, Tensor]:
        shape = _kept(self.source_shape, sources)
        if sources.all() and targets.all():
            return self, weight
        if self.channelwise:
            return Conv.depthwise(shape, self.window), weight[targets]
        return Conv(shape, int(targets.sum()), self.window), weight[targets][:, sources]

    def scaled(self, weight: Tensor, gain: Tensor) -> Tensor:
        by_channel = per_channel(gain, self.target_shape)
        if len(by_channel) != self.channels:
            raise PatternError("has a gain or a threshold that varies within a channel")
        return weight * by_channel[:, None, None, None]


@dataclass(frozen=True)
class Pooled(Pattern):
    """`inner`, on sums over windows of `size` that lie edge to edge.

    On the chip the pooling is folded into the weights, and takes no neuron and no step.
    """

    size: Pair
    inner: Annotated[Dense | OneToOne | Conv, Field(discriminator="kind")]
    kind: Literal["pooled"] = "pooled"

    def __post_init__(self) -> None:
        pooled = Window(self.size, self.size).output(self.source_shape)
        if pooled != self.inner.source_shape:
            raise PatternError(f"pools to {shape_text(pooled)}, which its weights do not take")

    @property
    def target_shape(self) -> Shape:
        return self.inner.target_shape

    @property
    def weight_shape(self) -> tuple[int, ...]:
        return self.inner.weight_shape

    @property
    def channelwise(self) -> bool:
        return self.inner.channelwise

    @property
    def separable(self) -> bool:
        return self.inner.separable

    @property
    def all_to_all(self) -> bool:
        return self.inner.all_to_all

    @property
    def shares_weights(self) -> bool:
        return self.inner.shares_weights

    @property
    def fan_in_per_weight(self) -> int:
        return math.prod(self.size)

    @property
    def dropped(self) -> tuple[int, int]:
        """The last rows and columns of the source, which fill no window."""
        return self.source_shape[1] % self.size[0], self.source_shape[2] % self.size[1]

    @property
    def kernel_rows(self) -> int | None:
        if not isinstance(self.inner, Conv) or self.inner.kernel_rows is None:
            return None
        window, sizes = self.inner.window, np.array(self.size)
        # A folded kernel would read a dropped row, where the original reads its zero padding.
        if (np.array(self.dropped) * window.padding).any():
            return None
        if (sizes * [window.extent, window.stride, window.padding]).max() > _LARGEST_CONV_ARGUMENT:
            return None
        return self.weight_shape[1] * math.prod((*window.extent, *self.size))

    def __str__(self) -> str:
        return f"pool {shape_text(self.size)}, {self.inner}"

    def apply(self, weight: Tensor, signal: Tensor, bias: Tensor | None = None) -> Tensor:
        sums = sum_pool(signal.reshape(-1, *self.source_shape[1:]), self.size)
        return self.inner.apply(weight, sums.view(*signal.shape[:-1], -1), bias)

    def reach(self, present: NDArray[np.bool_], tile: Tile) -> Reach:
        windows, counts = self.inner.reach(present, tile)
        _, height, width = self.source_shape
        channel, row, column = np.unravel_index(windows, self.inner.source_shape)
        corners = (channel * height + row * self.size[0]) * width + column * self.size[1]
        inside = Tile(range(1), *map(range, self.size)).neurons(self.source_shape)
        return (corners[:, None] + inside).ravel(), counts.repeat(len(inside))

    def taps(self, signal: Tensor) -> Tensor:
        return self.inner.taps(sum_pool(signal.reshape(-1, *self.source_shape[1:]), self.size))

    def source_channels(self) -> Tensor:
        return self.inner.source_channels()

    def select(self, weight: Tensor, sources: Tensor, targets: Tensor) -> tuple[Pattern, Tensor]:
        inner: Any
        inner, weight = self.inner.select(weight, sources, targets)
        return replace(self, source_shape=_kept(self.source_shape, sources), inner=inner), weight

    def scaled(self, weight: Tensor, gain: Tensor) -> Tensor:
        return self.inner.scaled(weight, gain)


AnyPattern = Annotated[Dense | OneToOne | Conv | Pooled, Field(discriminator="kind")]


def per_neuron(values: Tensor, shape: Shape) -> Tensor:
    """From a value for each channel, or for each neuron already."""
    size = math.prod(shape)
    return values if len(values) == size else values.repeat_interleave(positions(shape))


def per_channel(values: Tensor, shape: Shape) -> Tensor:
    """One value for each channel if its neurons all have the same; otherwise, `values`."""
    rows = values.reshape(shape[0], -1)
    return rows[:, 0].clone() if torch.allclose(rows, rows[:, :1], 1e-9, 1e-12) else values


def _kept(shape: Shape, channels: Tensor) -> Shape:
    return with_channels(shape, int(channels.sum()))
