"""What shape of input a module takes, and what it does to that before its first layer."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor, nn

from cqp_deploy.importers.live.probing import Trace
from cqp_deploy.ir.input_coding import Encoding
from cqp_deploy.support.errors import InputError

_USUAL_SIDES = (28, 32, 34, 64, 128)


def images_in(raw: tuple[int, ...], first: nn.Conv1d | nn.Conv2d) -> Iterator[tuple[int, ...]]:
    """The images that a kernel could see in a sample of the shape `raw`, which may have a time axis."""
    channels, axes = first.in_channels, len(first.kernel_size)
    if len(raw) > axes and raw[-axes - 1] == channels:
        yield raw[-axes - 1 :]
    if len(raw) > axes and raw[-1] == channels:
        yield channels, *raw[-axes - 1 : -1]
    if len(raw) >= axes and channels == 1:
        yield 1, *raw[-axes:]
    side = round((math.prod(raw[-1:]) / channels) ** (1 / axes))
    if channels * side**axes == math.prod(raw[-1:]):
        yield channels, *[side] * axes


def guessed_shapes(first: nn.Conv1d | nn.Conv2d) -> Iterator[tuple[int, ...]]:
    """Square images or sequences, the usual sizes first."""
    axes = len(first.kernel_size)
    for side in dict.fromkeys((*_USUAL_SIDES, *range(1, 64 if axes == 2 else 513))):
        yield first.in_channels, *[side] * axes


def input_handling(seen: Trace) -> tuple[Encoding | None, tuple[Tensor, Tensor] | None]:
    """What the forward pass does to its input before the first layer."""
    frames = seen.frames
    given = seen.given[: len(frames)]
    encoding: Encoding | None = "direct" if seen.own_loop and len(seen.given) == 1 else None
    if given.shape[1:] == frames.shape[1:]:
        if torch.allclose(
            given, frames, atol=1e-2 if frames.half().float().equal(frames) else 1e-6
        ):
            return encoding, None
        x, y = given.expand_as(frames).flatten(0, 1).double(), frames.flatten(0, 1).double()
        gain = ((x - x.mean(dim=0)) * y).mean(dim=0) / x.var(dim=0, correction=0)
        shift = y.mean(dim=0) - gain * x.mean(dim=0)
        if gain.all() and torch.allclose(x * gain + shift, y, atol=1e-4 * float(y.abs().max())):
            return encoding, ((-shift / gain).float(), gain.float())
        if encoding and ((y == 0) | (y == 1)).all() and _fires_in_proportion(x, y):
            return "rate", None
    raise InputError(
        "The module changes its input before the first layer, by more than a scaling or a rate code.",
        "Move that step out of forward(), and apply it to the data.",
    )


def _fires_in_proportion(rates: Tensor, spikes: Tensor) -> bool:
    quarters = [(rates >= low) & (rates < low + 0.25) for low in (0, 0.25, 0.5, 0.75)]
    return all(
        abs((spikes - rates)[part].mean()) < 2.5 / part.sum().sqrt()
        for part in quarters
        if part.any()
    )
