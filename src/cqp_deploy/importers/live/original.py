"""The user's module, run on their own data: what the import and the bundle are compared with."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from cqp_deploy.data.dataset import Split
from cqp_deploy.importers.live import probing
from cqp_deploy.importers.live.calling import InputLayout, tensors_in
from cqp_deploy.importers.live.input_transform import InputTransform
from cqp_deploy.importers.live.output_forms import OutputForm
from cqp_deploy.importers.live.translation import Translation
from cqp_deploy.ir.input_coding import InputCoding
from cqp_deploy.ir.network import Network
from cqp_deploy.ir.readout import Readout
from cqp_deploy.simulation.recording import batch_size_for
from cqp_deploy.support.progress import track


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

    def runs_on(self, dtype: np.dtype[Any]) -> bool:
        """Bytes, say, must be turned into floats by someone. Only the module may have done so."""
        if dtype.kind == "f":
            return True
        given = torch.from_numpy(self.prober.noise(self.layout).numpy().astype(dtype))
        try:
            with self.prober.caller.at_rest():
                call = self.prober.caller.stepper(self.layout.length, self.layout.batch)
                call(self.layout.arranged(given[:, : self.layout.batch]).contiguous())
        except RuntimeError:
            return False
        return True

    def check(self, split: Split, coding: InputCoding, steps: int) -> None:
        """Layer by layer, on the first samples."""
        layout = self._layout(steps, self.layout.batch)
        given = self._given(split, coding, steps, layout, probing.probe_samples(layout))
        seen = self.prober.trace(layout, given if self.own_loop else given[:1])
        self.transform.check(seen)
        self.translation.check(seen)

    def answers(
        self, split: Split, coding: InputCoding, network: Network, form: OutputForm, outer: Readout
    ) -> Tensor:
        """Of the module as it is. `outer` reads them from the tensor that has `form`."""
        steps, outputs, found = network.steps, form.readout.outputs(network.layers[-1].size), []
        is_any_batch = self.layout.batch in (probing.PROBE_SAMPLES, probing.PROBE_SAMPLES - 2)
        size = batch_size_for(steps, network.sizes) if is_any_batch else self.layout.batch
        with torch.random.fork_rng(devices=[]):  # a rate code in forward() draws the same each time
            torch.manual_seed(0)
            for batch in track(list(split.batches(size)), "Running the original"):
                layout = self._layout(steps, max(2, len(batch)) if is_any_batch else size)
                given = self._given(batch, coding, steps, layout, layout.batch)
                returned = self._returned(given, layout, steps, form.position)
                scores = form.scores(returned, layout.batch, outputs)[:, : len(batch)]
                found.append(outer.answers(outer.scores(scores.float().nan_to_num(0, 1e4, -1e4))))
        return torch.cat(found)

    def _returned(self, given: Tensor, layout: InputLayout, steps: int, position: int) -> Tensor:
        with probing.running_users_code("on the data"), self.prober.caller.at_rest():
            call = self.prober.caller.stepper(layout.length, layout.batch)
            inputs = [given] if self.own_loop else given.expand(steps, -1, -1).split(1)
            results = [call(layout.arranged(x).contiguous().clone()) for x in inputs]
            returned = [tensors_in(result, self.fixed_steps or steps) for result in results]
            (wanted,) = probing.stacked([[each[position]] for each in returned])
        return wanted if self.own_loop or steps > 1 else wanted[None]

    def _layout(self, steps: int, batch: int) -> InputLayout:
        length = self.layout.length if self.fixed_steps else steps
        return replace(self.layout, length=length, batch=batch)

    def _given(
        self, split: Split, coding: InputCoding, steps: int, layout: InputLayout, samples: int
    ) -> Tensor:
        """What the module takes, as steps × samples × features, or one frame. Too few samples repeat."""
        takes_one_frame = self.own_loop and layout.time == "none"
        if coding.encoding == "rate" and (self.transform.encoding or takes_one_frame):
            coding = replace(coding, encoding="direct")
        inputs = split.inputs[np.arange(samples) % len(split)]
        frames = torch.from_numpy(coding.frames(inputs, steps))
        if layout.time == "none":
            return frames
        if len(frames) == 1:
            return frames.expand(layout.length, -1, -1)
        silence = frames.new_zeros(max(0, layout.length - len(frames)), *frames.shape[1:])
        return torch.cat([frames, silence])[: layout.length]
