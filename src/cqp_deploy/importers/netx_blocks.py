"""The shape and the weights of one block of a netx file."""

import math

import torch
from torch import Tensor

from cqp_deploy.importers.windows import convolved, window_of
from cqp_deploy.ir.geometry import Shape
from cqp_deploy.ir.signals import Signal, broadcast
from cqp_deploy.support.hdf5 import Tree

_USUAL_INPUT_WEIGHT = 64


def shape_of(block: Tree) -> Shape:
    sizes = block.sizes("shape")
    flat = block.text("type").startswith("dense") or len(sizes) == 1
    return (math.prod(sizes),) if flat else (1, *sizes)[-3:]


def by_neuron(values: Tensor, shape: Shape, name: str) -> Tensor:
    in_lava_order = values.shape == shape[::-1] != shape[:1]
    return broadcast(values.permute(2, 1, 0) if in_lava_order else values, shape, name)


def matrix_of(block: Tree, key: str) -> Tensor:
    weight, rows = whole(block, key), math.prod(shape_of(block))
    if weight.numel() % rows:
        raise block.fault(key, f"has no row for each of {rows} neurons")
    return weight.reshape(rows, -1)


def weighted(signal: Signal, name: str, block: Tree) -> Signal:
    kind = block.text("type")
    if kind == "input":
        return signal.scale(name, whole(block, "weight", _USUAL_INPUT_WEIGHT))
    if kind.startswith("dense"):
        signal = signal.linear(name, matrix_of(block, "weight"))
        if kind == "dense":
            return signal
        return signal.add(
            name, Signal.feedback(signal.shape).linear(name, matrix_of(block, "weight_rec"))
        )
    weight = whole(block, "weight")
    stride, padding, dilation = (
        block.numbers(key, usual) for key, usual in (("stride", 1), ("padding", 0), ("dilation", 1))
    )
    if kind == "conv":
        weight = weight[..., 0] if weight.shape[4:] == (1,) else weight
        return convolved(
            signal, name, weight, None, stride, padding, dilation, block.sizes("groups", 1)[0]
        )
    # One kernel serves all channels. SLAYER pads an image that its windows do not fill.
    window = window_of(name, 2, block.numbers("kernelSize"), stride, padding, dilation)
    if weight.numel() != window.area or len(signal.shape) != 3:
        raise block.fault("weight", "is no pooling window of an image")
    channels = signal.shape[0]
    rows, columns = (-size % k for size, k in zip(signal.shape[1:], window.kernel, strict=True))
    if window.output(signal.shape) != shape_of(block):
        signal = signal.pad(name, (0, 0), (rows, columns))
    kernel = weight.reshape(1, 1, *window.kernel).expand(channels, -1, -1, -1)
    return signal.conv(name, kernel, None, window, groups=channels)


def whole(block: Tree, key: str, default: float | None = None) -> Tensor:
    """Cut to whole numbers, as lava-dl does when it loads them."""
    values = torch.from_numpy(block.numbers(key, default)).float().trunc()
    if not values.isfinite().all():
        raise block.fault(key, "holds infinite values")
    return values
