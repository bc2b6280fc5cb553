"""What a batch of samples did in a network, in the float or the integer model."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from cqp_deploy.ir.chip import ChipLayer
from cqp_deploy.ir.connections import CONTROL_LINE, INPUT, Connection, Role
from cqp_deploy.ir.network import Layer
from cqp_deploy.ir.neurons.running import Activity
from cqp_deploy.ir.readout import Readout


@dataclass(frozen=True, eq=False)
class Recording:
    """`frames` were sent on the first `sending_steps` steps; a constant input has one frame.

    `memo` keeps what several meters would each work out from the same spikes.
    """

    frames: Tensor
    sending_steps: int
    steps: int
    layers: tuple[Activity, ...]
    readout: Readout
    last: Layer | ChipLayer
    control_line: Callable[[int, Role], Tensor] | None = None
    memo: dict[Any, Any] = field(default_factory=dict, init=False)

    @property
    def wired(self) -> "Recording":
        """With each part of a circuit as a layer, as in `ChipNetwork.wired`."""
        return self._in_parts if any(layer.parts for layer in self.layers) else self

    @cached_property
    def _in_parts(self) -> "Recording":
        parts = [(n, part) for n, x in enumerate(self.layers) for part in x.parts or (x,)]
        line = self.control_line
        return replace(
            self,
            layers=tuple(part for _, part in parts),
            control_line=line and (lambda layer, role: line(parts[layer][0], role)),
        )

    @property
    def period(self) -> int:
        return self.layers[0].spikes.shape[0]

    @property
    def samples(self) -> int:
        return self.frames.shape[1]

    @property
    def output(self) -> Tensor:
        """The trace on the steps that count."""
        return self.trace[: self.steps]

    @property
    def trace(self) -> Tensor:
        return trace_of(self.layers[-1], self.readout, self.last)

    @property
    def scores(self) -> Tensor:
        return self.readout.scores(self.output)

    @property
    def running_scores(self) -> Tensor:
        """Networks are compared by these, so that a spike which is only late counts for little."""
        return self.readout.running_scores(self.output)

    @property
    def answers(self) -> Tensor:
        return self.readout.answers(self.scores)

    def events(self, layer: int, connection: Connection) -> Tensor:
        """1.0 where something is sent into a connection of `layer`: period × samples × sources."""
        if connection.source == CONTROL_LINE:
            assert self.control_line
            line = self.control_line(layer, connection.role)
            return line[:, None, None].expand(-1, self.samples, 1)
        return self.sent_by(connection.source)

    def sent_by(self, source: int) -> Tensor:
        return self._input_events if source == INPUT else self.layers[source].events

    @cached_property
    def _input_events(self) -> Tensor:
        sent = torch.zeros(self.period, *self.frames.shape[1:])
        sent[: self.sending_steps] = (self.frames != 0).float()
        return sent


def trace_of(activity: Activity, readout: Readout, last: Layer | ChipLayer) -> Tensor:
    """The last layer's spikes or voltage, as the readout takes them."""
    if readout.source == "voltage after reset":
        return last.after_reset(activity.spikes, activity.voltage)
    return activity.voltage if readout.reads_voltage else activity.spikes
