"""Dropout, noise and rate coding for training. Drawn the usual way, each is as slow as a layer."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from cqp_deploy.ir.neurons.kernels import Floats
from cqp_deploy.support.compiling import compiled

SHIFTED_SHARE = 0.4  # of a batch's images, where they are moved at all
_SMALLEST_IMAGE = 16
_LEVELS = 2**15
_SHIFTS = ((0, 1), (0, -1), (1, 0), (-1, 0))


class Randomness:
    def __init__(self, seed: Sequence[int]) -> None:
        self.stream = np.random.default_rng(seed)
        self._noise_pool = torch.empty(0)
        self._bit_pool = np.empty(0, np.int16)

    def dropout(self, values: Tensor, share: float) -> Tensor:
        if values.device.type != "cpu":
            return values * self.dropout(torch.ones(values.shape), share).to(values.device)
        thinned: Tensor = _Dropout.apply(values, self.pooled_bits(values.numel()), share)
        return thinned

    def spikes(self, rates: Tensor, steps: int) -> Tensor:
        uniform = torch.from_numpy(self._bits(steps * rates.numel()) & (_LEVELS - 1))
        return uniform.float().view(steps, *rates.shape).lt_(rates * _LEVELS)

    def noise(self, shape: Sequence[int], deviation: float) -> Tensor:
        """Gaussian, cut at a random place from a pool four times its size."""
        count = math.prod(shape)
        if len(self._noise_pool) < 4 * count:
            pool = self.stream.standard_normal(4 * count, dtype=np.float32)
            self._noise_pool = torch.from_numpy(pool) * deviation
        start = int(self.stream.integers(len(self._noise_pool) - count))
        return self._noise_pool[start : start + count].view(*shape)

    def _bits(self, count: int) -> NDArray[np.int16]:
        words = self.stream.bit_generator.random_raw(-(-count // 4))  # of 64 bits each
        return np.asarray(words).view(np.int16)[:count]

    def pooled_bits(self, count: int) -> NDArray[np.int16]:
        """Cut at a random place, as the noise is: each value still gets a fair draw."""
        if len(self._bit_pool) < 4 * count:
            self._bit_pool = self._bits(4 * count)
        start = int(self.stream.integers(len(self._bit_pool) - count))
        return self._bit_pool[start : start + count]


class _Dropout(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, values: Tensor, bits: NDArray[np.int16], share: float) -> Tensor:
        ctx.bits, ctx.share = bits, share
        return _dropped(values, bits, share)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        return _dropped(gradient, ctx.bits, ctx.share), None, None


@compiled
def drop(values: Floats, bits: NDArray[np.int16], share: float, result: Floats) -> None:
    """Dropout in one pass: `share` of the values go, chosen by 15 random bits each. The rest grow."""
    least, factor = np.int16(np.ceil(share * _LEVELS)), np.float32(1 / (1 - share))
    for i in range(len(values)):
        result[i] = values[i] * (factor if np.int16(bits[i] & 0x7FFF) >= least else np.float32(0))


def _dropped(values: Tensor, bits: NDArray[np.int16], share: float) -> Tensor:
    result = np.empty(values.shape, np.float32)
    drop(values.numpy().ravel(), bits, share, result.ravel())
    return torch.from_numpy(result)


def can_shift(shape: tuple[int, ...]) -> bool:
    """Whether samples are images, and large enough that one pixel is a small move."""
    return len(shape) > 1 and min(shape[-2:]) >= _SMALLEST_IMAGE


def shift_images(raw: NDArray[Any], shape: tuple[int, ...], share: float) -> None:
    """In place. The batch is shuffled, so its first samples are as good as any."""
    images = raw.reshape(len(raw), -1, *shape[-2:])
    count = int(share * len(raw) / len(_SHIFTS))
    for number, shift in enumerate(_SHIFTS):
        part = slice(number * count, (number + 1) * count)
        images[part] = np.roll(images[part], shift, axis=(-2, -1))


def mirror_images(raw: NDArray[Any], shape: tuple[int, ...], every: int = 1) -> None:
    """In place, left to right."""
    images = raw.reshape(len(raw), -1, *shape[-2:])
    images[::every] = images[::every, ..., ::-1].copy()
