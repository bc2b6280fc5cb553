"""The user's module, run on their own data: what the import and the bundle are compared with."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from cqp_deploy.data.dataset import Split
from cqp_deploy.importers.live import probing
from cqp_deploy.importers.live.calling import Caller, tensors_in
from cqp_deploy.importers.live.input_transform import InputTransform
from cqp_deploy.importers.live.layouts import InputLayout
from cqp_deploy.importers.live.output_forms import OutputForm
from cqp_deploy.importers.live.translation import Translation
from cqp_deploy.ir.input_coding import InputCoding
from cqp_deploy.ir.readout import Readout
from cqp_deploy.simulation.workload import batch_size_for
from cqp_deploy.support.errors import InputError
from cqp_deploy.support.failures import explaining_failures
from cqp_deploy.support.progress import track

_SEEDS_A_RUN = 2**24  # each batch has its own


@dataclass(frozen=True, eq=False)
class Feed:
    """How a module gets its samples: as their user gave them, but for what is set here.

    Of `coding`, only what the module cannot do without is used: the order of the inputs, if it does
    not run on the samples' own shape, and a rate code that its user asked for.
    A static sample is shown for `steps`. A series is padded to `shortest`, and cut to `longest`.
    """

    coding: InputCoding
    steps: int
    time_last: bool = False
    offset: float = 0.0
    gain: float = 1.0
    shortest: int = 0
    longest: int | None = None
    own_axes: bool = True

    def lengths(self, split: Split) -> list[int]:
        if split.inputs.ndim < 3:
            return [self.steps] * len(split)
        own = np.full(len(split), split.inputs.shape[1]) if split.lengths is None else split.lengths
        return [int(length) for length in own.clip(self.shortest, self.longest)]

    def frames(self, split: Split, length: int, shape: tuple[int, ...]) -> Tensor:
        """Steps × samples × a sample's own shape, or else `shape`. Static samples have one step."""
        is_series = split.inputs.ndim == 3
        if self.own_axes and split.given is not None:
            samples = [np.moveaxis(x, -1, 0) if self.time_last else x for x in split.given]
        else:
            ordered = split.inputs[..., self.coding.kept]
            samples = list(ordered.reshape(*ordered.shape[:-1], *shape))
        series = [x[:length] if is_series else x[None] for x in samples]
        frames = np.zeros(
            (length if is_series else 1, len(split), *series[0].shape[1:]),
            series[0].dtype.newbyteorder("="),
        )
        for number, values in enumerate(series):
            frames[: len(values), number] = values
        given = torch.from_numpy(frames)
        return (
            given
            if (self.offset, self.gain) == (0, 1)
            else (given.float() - self.offset) * self.gain
        )


@dataclass(frozen=True, eq=False)
class Original:
    """`forms` has one for each tensor of `forward` that can be read, the likeliest answer first.

    `fixed_steps` is set if the module runs that many, however long its input is. A `coding` makes
    the module's input; our network's own coding also has what the module does to that.
    """

    prober: probing.Prober
    layout: InputLayout
    transform: InputTransform
    translation: Translation
    forms: Sequence[OutputForm]
    own_loop: bool
    fixed_steps: int | None
    returned_axes: Sequence[int]  # how many each tensor of `forward` has

    def runs_on(self, dtype: np.dtype[Any]) -> bool:
        """Bytes, say, must be turned into floats by someone. Only the module may have done so."""
        if dtype.kind == "f":
            return True
        try:
            given = torch.from_numpy(self.prober.noise(self.layout).numpy().astype(dtype))
            with self.prober.caller.at_rest():
                call = self.prober.caller.stepper(self.layout.length, self.layout.batch)
                call(self.layout.arranged(given[:, : self.layout.batch]).contiguous())
        except Exception:  # the module refuses them, in whatever way
            return False
        return True

    def check(self, split: Split, coding: InputCoding, steps: int) -> None:
        """Layer by layer, on a few samples. Those with the extreme values are among them."""
        steps -= self.transform.silence
        layout = self._layout(steps, self.layout.batch)
        rows = split.inputs.reshape(len(split), -1)
        extremes = [rows.min(axis=1).argmin(), rows.max(axis=1).argmax()]
        chosen = np.append(extremes, np.random.default_rng(0).permutation(len(split)))
        few = split.select(np.resize(chosen, probing.probe_samples(layout)))
        given = self._coded(few, coding, steps, layout)
        seen = self.prober.trace(layout, given if self.own_loop else given[:1])
        self.transform.check(seen)
        self.translation.check(seen)

    def answers(
        self, split: Split, feed: Feed, form: OutputForm, outer: Readout, run: int = 0
    ) -> Tensor:
        """`outer` reads them from the tensor that has `form`. Each `run` draws other random numbers."""
        batches = list(self._batches(split, feed))
        scores = self._scores(split, feed, form, track(batches, "Running the original"), run)
        found = [
            outer.answers(outer.scores(each.float().nan_to_num(0, 1e4, -1e4))) for each in scores
        ]
        return torch.cat(found)[np.argsort(np.concatenate([numbers for _, numbers in batches]))]

    def is_random(self, split: Split, feed: Feed, form: OutputForm) -> bool:
        if self.transform.is_random:
            return True
        few = split.spread(probing.PROBE_SAMPLES)
        batches = list(self._batches(few, feed))[:1]
        (one,), (other,) = (self._scores(few, feed, form, batches, run) for run in (0, 1))
        return not one.nan_to_num().equal(other.nan_to_num())

    def _batches(self, split: Split, feed: Feed) -> Iterator[tuple[int, list[int]]]:
        """A length, and the numbers of samples that have it, in their order."""
        by_length = defaultdict(list)
        for number, length in enumerate(feed.lengths(split)):
            by_length[length].append(number)
        widths = [feed.coding.features, *(layer.size for layer in self.translation.layers)]
        for length, numbers in by_length.items():
            size = self._fixed_batch or max(2, batch_size_for(length, widths))
            yield from ((length, numbers[n : n + size]) for n in range(0, len(numbers), size))

    @property
    def _fixed_batch(self) -> int | None:
        return None if probing.has_our_batch(self.layout) else self.layout.batch

    def _scores(
        self,
        split: Split,
        feed: Feed,
        form: OutputForm,
        batches: Iterable[tuple[int, list[int]]],
        run: int,
    ) -> Iterator[Tensor]:
        """For each batch, as steps × samples × outputs. Too few samples for a batch are repeated."""
        caller, outputs = (
            self.prober.caller.anew(),
            form.readout.outputs(self.translation.layers[-1].size),
        )
        own_type = (split.inputs if split.given is None else split.given[0]).dtype
        keeps_type = self.runs_on(own_type)
        for length, numbers in batches:
            batch = split.select(np.resize(numbers, self._fixed_batch or max(2, len(numbers))))

            def returned(frames: Tensor, length: int = length, first: int = numbers[0]) -> Tensor:
                with (
                    explaining_failures("running the module on the data"),
                    caller.at_rest(run * _SEEDS_A_RUN + first),
                ):
                    return self._returned(
                        caller, frames if keeps_type else frames.float(), length, form.position
                    )

            found = None
            for frames in self._as_given(batch, feed, length):
                with suppress(InputError):
                    found = returned(frames)
                if found is not None and found.ndim == self.returned_axes[form.position]:
                    break
            else:  # its loop needs a certain length, or its user asked for a rate code
                layout = self._layout(feed.steps, len(batch))
                frames = self._coded(batch, feed.coding, feed.steps, layout)
                found = returned(frames.view(*frames.shape[:2], *layout.shape), layout.length)
            yield form.scores(found, len(batch), outputs)[:, : len(numbers)]

    def _as_given(self, batch: Split, feed: Feed, length: int) -> Iterator[Tensor]:
        """In the samples' own shape, and then in the one that the module is known to run on."""
        if self._own_coding(feed.coding).encoding != "rate":
            if feed.own_axes and batch.given is not None:
                yield feed.frames(batch, length, self.layout.shape)
            yield replace(feed, own_axes=False).frames(batch, length, self.layout.shape)

    def _returned(self, caller: Caller, frames: Tensor, length: int, position: int) -> Tensor:
        """`frames` is steps × samples × …, with one step for static samples."""
        steps = (
            min(length, self.fixed_steps)
            if self.fixed_steps and len(frames) > 1
            else self.fixed_steps or length + self.transform.silence
        )
        if len(frames) == 1:
            length = self._layout(length, 1).length
            frames = frames.expand(length, *frames.shape[1:])
        layout = InputLayout(tuple(frames.shape[2:]), length, self.layout.time, frames.shape[1])
        call = caller.stepper(layout.length, layout.batch)
        inputs = [frames] if self.own_loop else frames.split(1)
        results = [call(layout.arranged(x).contiguous().clone()) for x in inputs]
        (wanted,) = probing.stacked([[tensors_in(each, steps)[position]] for each in results])
        return wanted if self.own_loop or steps > 1 else wanted[None]

    def _layout(self, steps: int, batch: int) -> InputLayout:
        length = self.layout.length if self.fixed_steps else steps
        return replace(self.layout, length=length, batch=batch)

    def _own_coding(self, coding: InputCoding) -> InputCoding:
        """Without a code, if the module has its own or takes only one frame."""
        takes_one_frame = self.own_loop and self.layout.time == "none"
        is_coded = coding.encoding not in ("direct", "spikes")
        is_left_out = is_coded and (self.transform.encoding or takes_one_frame)
        return replace(coding, encoding="direct") if is_left_out else coding

    def _coded(self, split: Split, coding: InputCoding, steps: int, layout: InputLayout) -> Tensor:
        """As our network gets them: steps × samples × features, or one frame."""
        frames = torch.from_numpy(self._own_coding(coding).frames(split.inputs, steps))
        if layout.time == "none":
            return frames
        if len(frames) == 1:
            return frames.expand(layout.length, -1, -1)
        silence = frames.new_zeros(max(0, layout.length - len(frames)), *frames.shape[1:])
        return torch.cat([frames, silence])[: layout.length]
