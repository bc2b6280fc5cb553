"""What a batch of samples did in a network, in the float or the integer model."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from cqp_deploy.ir.chip import CONTROL_ROLES, FEEDBACK_ROLES, Role, control_line

_VALUES_A_BATCH = 2**21


@dataclass(frozen=True, eq=False)
class LayerRecording:
    """Both are period × samples × neurons. Spikes are 0.0 or 1.0; voltage is before the reset."""

    spikes: Tensor
    voltage: Tensor


@dataclass(frozen=True, eq=False)
class Recording:
    """`frames` were sent on the first `sending_steps` steps; a constant input has one frame."""

    frames: Tensor
    sending_steps: int
    steps: int
    layers: tuple[LayerRecording, ...]
    reads_voltage: bool

    @property
    def period(self) -> int:
        return self.layers[0].spikes.shape[0]

    @property
    def samples(self) -> int:
        return self.frames.shape[1]

    @property
    def output(self) -> Tensor:
        """The last layer's spikes, or a readout's voltage, on the steps that count."""
        last = self.layers[-1]
        return (last.voltage if self.reads_voltage else last.spikes)[: self.steps]

    @property
    def scores(self) -> Tensor:
        """Samples × classes. The largest wins, and of equals the first."""
        return self.output.sum(dim=0)

    def events(self, layer: int, role: Role) -> Tensor:
        """1.0 where something is sent into a projection, as period × samples × sources."""
        if role in CONTROL_ROLES:
            line = control_line(role, self.steps, self.period)
            return line[:, None, None].expand(-1, self.samples, 1)
        if role in FEEDBACK_ROLES:
            return self.layers[layer].spikes
        return self.layers[layer - 1].spikes if layer else self._input_events

    @cached_property
    def _input_events(self) -> Tensor:
        sent = torch.zeros(self.period, *self.frames.shape[1:])
        sent[: self.sending_steps] = (self.frames != 0).float()
        return sent


def batch_size_for(steps: int, widths: list[int]) -> int:
    """As many samples as keep a recording small, however long the network runs."""
    return max(8, min(512, _VALUES_A_BATCH // (steps * max(widths))))
