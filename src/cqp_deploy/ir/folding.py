"""Two linear operations with no neurons between them become one pattern."""

import math
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import conv_transpose2d

from cqp_deploy.ir.geometry import Shape, Window
from cqp_deploy.ir.patterns import Conv, Dense, OneToOne, Pattern, PatternError, Pooled, per_channel
from cqp_deploy.ir.unrolling import ungrouped
from cqp_deploy.support.limits import check_shape

Linear = tuple[Pattern, Tensor]
"""A pattern and its weights."""

_TWO_KERNELS = (
    "pads the result of another convolution or of an overlapping pooling, "
    "with no neurons between the two"
)


def sum_pooling(shape: Shape, window: Window) -> Linear:
    kernel = Conv.depthwise(shape, window)
    if not window.tiles:
        return kernel, torch.ones(kernel.weight_shape, dtype=torch.float64)
    pooled = Pooled(shape, window.kernel, OneToOne(kernel.target_shape))
    return pooled, torch.ones(pooled.weight_shape, dtype=torch.float64)


def shifting(shape: Shape, before: tuple[int, int], after: tuple[int, int]) -> Linear:
    """Add rows and columns of zeros before and after the image. A negative number crops."""
    padding = max(0, before[0], after[0]), max(0, before[1], after[1])
    rows, columns = (2 * p - b - a + 1 for p, b, a in zip(padding, before, after, strict=True))
    pattern = Conv.depthwise(shape, Window((rows, columns), padding=padding))
    weight = torch.zeros(pattern.weight_shape, dtype=torch.float64)
    weight[:, :, padding[0] - before[0], padding[1] - before[1]] = 1
    return pattern, weight


def after_cropping(pattern: Pattern) -> tuple[Pattern, tuple[int, int]] | None:
    """For a kernel that can be shared only once its source is cropped: itself then, and the crop."""
    if not isinstance(pattern, Pooled) or pattern.kernel_rows is not None:
        return None
    (channels, height, width), (rows, columns) = pattern.source_shape, pattern.dropped
    cropped = replace(pattern, source_shape=(channels, height - rows, width - columns))
    return None if cropped.kernel_rows is None else (cropped, pattern.dropped)


def fold(first: Linear, second: Linear) -> Linear:
    """`second` after `first`. Raises PatternError if no one pattern does both."""
    (inner, inner_weight), (outer, outer_weight) = first, second
    if isinstance(inner, OneToOne):
        return _on_scaled_sources(inner, inner_weight.flatten(), outer, outer_weight)
    if isinstance(outer, OneToOne):
        return inner, inner.scaled(inner_weight, outer_weight.flatten())
    if isinstance(inner, Pooled):
        return _pooled_first(inner, fold((inner.inner, inner_weight), second))
    if isinstance(inner, Dense):
        weight = outer.apply(outer_weight, inner_weight.T).T.contiguous()
        return Dense(inner.source_shape, outer.target_shape), weight
    if isinstance(outer, Dense):
        check_shape((outer.targets, inner.sources), "A linear layer behind a convolution")
        return Dense(inner.source_shape, outer.shape), inner.spread(inner_weight, outer_weight)
    if isinstance(outer, Pooled):
        summing = Conv.depthwise(outer.source_shape, Window(outer.size, outer.size))
        summed = fold(first, (summing, inner_weight.new_ones(summing.weight_shape)))
        return fold(summed, (outer.inner, outer_weight))
    assert isinstance(inner, Conv)
    assert isinstance(outer, Conv)
    return _one_kernel(inner, inner_weight, outer, outer_weight)


def _on_scaled_sources(inner: OneToOne, gain: Tensor, outer: Pattern, weight: Tensor) -> Linear:
    if isinstance(outer, Dense):
        return replace(outer, source_shape=inner.source_shape), weight * gain
    if isinstance(outer, OneToOne):
        return outer, weight * gain.view(weight.shape)
    by_channel = per_channel(gain, outer.source_shape)
    if len(by_channel) != outer.source_shape[0]:
        raise PatternError("takes an input whose scaling varies within a channel")
    return outer, weight * by_channel[outer.source_channels()]


def _pooled_first(pooled: Pooled, rest: Linear) -> Linear:
    pattern, weight = rest
    if isinstance(pattern, Pooled):  # two poolings in a row
        size = (pooled.size[0] * pattern.size[0], pooled.size[1] * pattern.size[1])
        return Pooled(pooled.source_shape, size, pattern.inner), weight
    assert isinstance(pattern, Dense | OneToOne | Conv)
    return Pooled(pooled.source_shape, pooled.size, pattern), weight


def _one_kernel(inner: Conv, inner_weight: Tensor, outer: Conv, outer_weight: Tensor) -> Linear:
    if outer.source_shape != inner.target_shape:
        raise PatternError("reshapes the result of a convolution, with no neurons in between")
    first, second = inner.window, outer.window

    def strided(pair: tuple[int, int]) -> tuple[int, int]:
        return pair[0] * first.stride[0], pair[1] * first.stride[1]

    mixed = conv_transpose2d(
        torch.from_numpy(ungrouped(outer_weight.numpy(), outer.groups)),
        torch.from_numpy(ungrouped(inner_weight.numpy(), inner.groups)),
        stride=strided(second.dilation),
        dilation=first.dilation,
    )
    groups, extra = math.gcd(inner.groups, outer.groups), strided(second.padding)
    blocks = [rows.chunk(groups, dim=1)[n] for n, rows in enumerate(mixed.chunk(groups))]
    window = Window(
        (mixed.shape[2], mixed.shape[3]),
        strided(second.stride),
        (first.padding[0] + extra[0], first.padding[1] + extra[1]),
    )
    pattern, weight = Conv(inner.source_shape, outer.channels, window, groups), torch.cat(blocks)
    # Where the second kernel reads its padding, the folded one may read the image instead.
    image = torch.rand(inner.sources, generator=torch.Generator().manual_seed(0)).to(weight)
    expected = outer.apply(outer_weight, inner.apply(inner_weight, image))
    if pattern.target_shape != outer.target_shape or not torch.allclose(
        pattern.apply(weight, image), expected
    ):
        raise PatternError(_TWO_KERNELS)
    return pattern, weight
