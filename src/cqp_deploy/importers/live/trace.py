"""One recorded run of a module, on a few samples."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from cqp_deploy.importers.live.layouts import InputLayout
from cqp_deploy.importers.live.lineage import is_record
from cqp_deploy.importers.live.series import Series
from cqp_deploy.importers.live.tape import Tape, Value
from cqp_deploy.importers.live.written.marking import Written

_VALUES_A_PART = 2**22


@dataclass(frozen=True, eq=False)
class Trace:
    """A module's run on `given`: steps × samples × features, or one frame.

    There is a tape, and a list of the tensors that `forward` returned, for each batch. `results`
    are those tensors on the first tape, but for those that are `set_aside`. `written` has what that
    tape shows of neurons that are written by hand. With `only`, the frames and what neurons did are
    of those samples.
    """

    layout: InputLayout
    given: Tensor
    tapes: list[Tape]
    returned: list[list[Tensor]]
    results: list[Value | None]
    own_loop: bool
    steps: int
    precision: float  # of the module's floats
    written: Written
    time_axes: dict[object, int]  # shared by all runs: a rate code hides them on strong input
    set_aside: tuple[Value, ...] = ()
    only: range | None = None

    @property
    def tape(self) -> Tape:
        return self.tapes[0]

    def with_one_answer(self) -> "Trace":
        """The first result that is computed from the neurons stays, and so do their traces."""
        others = [x for x in self.results if x and x.neurons and not is_record(x)][1:]
        results = [None if value in others else value for value in self.results]
        return replace(self, results=results, set_aside=tuple(others))

    @property
    def answering(self) -> list[str]:
        """The groups of neurons, without those that only lead to results which are set aside."""
        neurons = self.tape.neurons
        if not self.set_aside:
            return list(neurons)
        first = next(x for x in self.results if x and x.neurons and not is_record(x))
        needed, waiting = set(), set(first.neurons)
        while waiting:
            needed.add(name := waiting.pop())
            waiting |= getattr(neurons[name].last_input, "neurons", set()) - needed
        return [name for name in neurons if name in needed]

    def inputs(self, name: str) -> Tensor:
        """What the neurons `name` got, as steps × samples × neurons."""
        return self._of_samples([tape.neurons[name].inputs for tape in self.tapes])

    def outputs(self, name: str) -> Tensor:
        return self._of_samples([tape.neurons[name].outputs for tape in self.tapes])

    def in_parts(self, width: int) -> list["Trace"]:
        """Each has so few samples that all steps of `width` neurons make a small tensor."""
        size, samples = max(1, _VALUES_A_PART // (self.steps * width)), self._samples
        return [replace(self, only=samples[n : n + size]) for n in range(0, len(samples), size)]

    @property
    def _samples(self) -> range:
        return self.only or range(len(self.tapes) * self.layout.batch)

    def _of_samples(self, batches: list[Series]) -> Tensor:
        wanted, size = self._samples, self.layout.batch
        parts = [
            batches[n].of(slice(max(0, wanted.start - n * size), wanted.stop - n * size))
            for n in range(wanted.start // size, wanted[-1] // size + 1)
        ]
        return torch.cat(parts, dim=1) if parts[1:] else parts[0]

    @property
    def frames(self) -> Tensor:
        """What the first layer got, as steps × samples × features, or one frame."""
        frames = self.in_order([tape.frames for tape in self.tapes])
        return frames[:, self.only.start : self.only.stop] if self.only else frames

    def in_order(self, seen: Sequence[Sequence[Tensor]]) -> Tensor:
        """From each batch's tensors of the input's size. All steps may lie in one, on any axis."""
        batch, features = self.layout.batch, self.given.shape[-1]
        frames, left_over = divmod(seen[0][0].numel(), batch * features)
        if len(seen[0]) > 1 or frames <= 1 or left_over:
            return torch.cat([torch.stack([*each]).view(len(each), batch, -1) for each in seen], 1)
        whole = [each[0] for each in seen]
        return self._joined(whole, self._time_axis(whole))

    def by_step(self, values: Tensor) -> Tensor:
        """As steps × samples × features, from a tensor that has the whole input of one batch."""
        axis, entered = self._evident_axis(values.shape), [tape.frames[0] for tape in self.tapes]
        if axis is None and entered[0].numel() == values.numel():
            axis = self._time_axis(entered)
        return self._joined([values], axis or 0)

    def _time_axis(self, whole: Sequence[Tensor]) -> int:
        """Whether the steps come before the samples (0), before the features (1), or last (2)."""
        if (axis := self._evident_axis(whole[0].shape)) is not None:
            return axis
        key = self.layout.time, self.layout.shape, self.layout.batch, whole[0].shape[1:]
        if key not in self.time_axes:
            self.time_axes[key] = max(
                range(3), key=lambda x: self._likeness(self._joined(whole, x))
            )
        return self.time_axes[key]

    def _evident_axis(self, shape: tuple[int, ...]) -> int | None:
        batch = self.layout.batch
        steps = math.prod(shape) // (batch * self.given.shape[-1])
        if steps != batch and shape[:2] == (steps, batch):
            return 0
        if len(shape) < 3 or shape[0] != batch or (shape[1] == steps) == (shape[-1] == steps):
            return None
        return 1 if shape[1] == steps else 2

    def _joined(self, whole: Sequence[Tensor], axis: int) -> Tensor:
        shape = [self.layout.batch, self.given.shape[-1]]
        shape.insert(axis, -1)
        return torch.cat([each.reshape(shape).movedim(axis, 0) for each in whole], dim=1)

    def _likeness(self, frames: Tensor) -> tuple[float, float]:
        """Of each sample's total on each step, which a reordering of inputs keeps; then of the values."""
        given = self.given[: len(frames)]
        if len(given) not in (1, len(frames)):
            return 0.0, 0.0
        pair = torch.stack([given.expand_as(frames), frames])
        of_totals, of_values = (
            round(float(each.flatten(1).corrcoef()[0, 1].nan_to_num().abs()), 3)
            for each in (pair.sum(dim=3), pair)
        )
        return of_totals, of_values
