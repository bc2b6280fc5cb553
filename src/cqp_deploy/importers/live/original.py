"""The user's module, run on their own data: what the import and the bundle are compared with."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from cqp_deploy.importers.live.calling import Layout, tensors_in
from cqp_deploy.importers.live.checking import Fed, check_import
from cqp_deploy.importers.live.endings import Ending
from cqp_deploy.importers.live.input_handling import Handling, check_handling
from cqp_deploy.importers.live.probing import PROBE_SAMPLES, Prober, running_users_code, stacked
from cqp_deploy.ir.network import Layer


@dataclass(frozen=True, eq=False)
class Original:
    """`frames` are what the module takes, as steps × samples × features, or one frame.

    `endings` has one for each tensor of `forward` that can be read, the likeliest answer first.
    `fixed_steps` is set if the module runs that many, however long its input is.
    """

    prober: Prober
    layout: Layout
    handling: Handling
    layers: Sequence[Layer]
    groups: Sequence[Fed]
    endings: Sequence[Ending]
    own_loop: bool
    fixed_steps: int | None

    @property
    def takes_steps(self) -> bool:
        """Whether its input may differ from step to step."""
        return self.layout.time != "none" or not self.own_loop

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

    def check(self, frames: Tensor, steps: int) -> None:
        """Layer by layer, on the first samples."""
        layout = self._layout(steps, self.layout.batch)
        count = (
            -(-PROBE_SAMPLES // layout.batch) * layout.batch if layout.batch < 8 else layout.batch
        )
        given = self._timed(_filled(frames[:, :count], count), layout)
        seen = self.prober.trace(layout, given if self.own_loop else given[:1])
        check_handling(self.handling, seen)
        check_import(self.layers, self.groups, seen)

    def scores(self, frames: Tensor, steps: int, ending: Ending, outputs: int) -> Tensor:
        """That tensor of the module as it is, as steps × samples × outputs."""
        layout = self._layout(steps, self._fixed_batch or max(2, frames.shape[1]))
        found = []
        for part in frames.split(layout.batch, dim=1):
            given = self._timed(_filled(part, layout.batch), layout)
            with running_users_code("on the data"), self.prober.caller.at_rest():
                call = self.prober.caller.stepper(layout.length, layout.batch)
                inputs = [given] if self.own_loop else given.expand(steps, -1, -1).split(1)
                results = [call(layout.arranged(x).contiguous().clone()) for x in inputs]
                returned = [tensors_in(result, self.fixed_steps or steps) for result in results]
                wanted = stacked([each[ending.position : ending.position + 1] for each in returned])
            wanted = wanted if self.own_loop or steps > 1 else [wanted[0][None]]
            scores = replace(ending, position=0).scores(wanted, layout.batch, outputs)
            found.append(scores[:, : part.shape[1]])
        return torch.cat(found, dim=1)

    def batch_size(self, wanted: int) -> int:
        return wanted + -wanted % (self._fixed_batch or 1)

    @property
    def _fixed_batch(self) -> int | None:
        return (
            None if self.layout.batch in (PROBE_SAMPLES, PROBE_SAMPLES - 2) else self.layout.batch
        )

    def _layout(self, steps: int, batch: int) -> Layout:
        length = self.layout.length if self.fixed_steps else steps
        return replace(self.layout, length=length, batch=batch)

    def _timed(self, frames: Tensor, layout: Layout) -> Tensor:
        if layout.time == "none":
            return frames
        if len(frames) == 1:
            return frames.expand(layout.length, -1, -1)
        silence = frames.new_zeros(max(0, layout.length - len(frames)), *frames.shape[1:])
        return torch.cat([frames, silence])[: layout.length]


def _filled(frames: Tensor, samples: int) -> Tensor:
    return frames[:, torch.arange(samples) % frames.shape[1]]
