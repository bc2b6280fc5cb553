"""A tensor for each step of a run, in as little memory as holds every value exactly."""

import math
from collections.abc import Iterable

import numpy as np
import torch
from torch import Tensor


class Series:
    """Steps are samples × …. Spikes take a bit each, and a step like the one before takes nothing."""

    def __init__(self, steps: Iterable[Tensor] = ()) -> None:
        self.shape: tuple[int, ...] = ()  # of the first step
        self._steps: list[Tensor] = []
        self.extend(steps)

    def __len__(self) -> int:
        return len(self._steps)

    @property
    def is_binary(self) -> bool:
        return not any(step.is_floating_point() for step in self._steps)

    def extend(self, steps: Iterable[Tensor]) -> int:
        """Keep copies, and give the bytes that they take."""
        taken = 0
        for step in steps:
            self.shape = self.shape if self._steps else tuple(step.shape)
            kept = _compact(step.detach().to("cpu", torch.float32))
            last = self._steps[-1] if self._steps else None
            if last is not None and last.dtype == kept.dtype and last.equal(kept):
                self._steps.append(last)
            else:
                self._steps.append(kept.clone())
                taken += kept.numel() * kept.element_size()
        return taken

    def of(self, samples: slice) -> Tensor:
        """As steps × samples × values."""
        if all(step is self._steps[0] for step in self._steps):
            return self._floats(self._steps[0][samples]).expand(len(self), -1, -1)
        whole = torch.empty(len(self), len(self._steps[0][samples]), math.prod(self.shape[1:]))
        for row, step in zip(whole, self._steps, strict=True):
            row.copy_(self._floats(step[samples]))
        return whole

    def _floats(self, kept: Tensor) -> Tensor:
        if kept.is_floating_point():
            return kept
        bits = np.unpackbits(kept.numpy(), axis=1, count=math.prod(self.shape[1:]))
        return torch.from_numpy(bits).float()


def _compact(step: Tensor) -> Tensor:
    values = (step.flatten(1) if step.ndim > 1 else step.reshape(-1, 1)).numpy()
    ones = values == 1
    is_binary = np.count_nonzero(ones) + np.count_nonzero(values == 0) == values.size
    return torch.from_numpy(np.packbits(ones, axis=1) if is_binary else values)
