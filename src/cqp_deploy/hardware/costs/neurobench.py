"""NeuroBench's complexity metrics, under its definitions, for the user's network alone.

So the chip's reset, bias and flush synapses are left out, with its pooling synapses and padding.
"""

from dataclasses import replace

import torch

from cqp_deploy.hardware.costs.counting import effective_operations
from cqp_deploy.ir.chip import ChipNetwork
from cqp_deploy.ir.connections import OWN_ROLES
from cqp_deploy.ir.topology import Topology
from cqp_deploy.simulation.recording import Recording
from cqp_deploy.support.record import Record


class NeuroBench(Record):
    effective_macs: float
    effective_acs: float
    dense_operations: float
    activation_sparsity: float
    connection_sparsity: float


class NeuroBenchMeter:
    def __init__(self, chip: ChipNetwork) -> None:
        self._topology = topology = Topology.of(chip)
        self._firing = [
            index for index, layer in enumerate(chip.layers) if layer.sends != "nothing"
        ]
        self._connections = [
            (index, connection)
            for index, layer in enumerate(topology.layers)
            for connection in layer.with_roles(*OWN_ROLES)
            if not connection.fixed
        ]
        self._macs = self._acs = self._spikes = 0.0
        self._samples = self._steps = self._outputs = 0

    def add(self, recording: Recording) -> None:
        self._samples += recording.samples
        self._steps += recording.samples * recording.steps
        for layer, connection in self._connections:
            # The last step's feedback arrives after the answer.
            steps = recording.steps - (connection.role == "recurrent")
            operations = effective_operations(recording, layer, connection, steps)
            if self._topology.is_graded(connection):
                self._macs += operations
            else:
                self._acs += operations
        for index in self._firing:
            spikes = recording.layers[index].events[: recording.steps]
            self._spikes += float(spikes.sum())
            self._outputs += spikes.numel()

    def metrics(self) -> NeuroBench:
        connections = [connection for _, connection in self._connections]
        weights = sum(connection.weight.numel() for connection in connections)
        present = sum(int(connection.weight.count_nonzero()) for connection in connections)
        possible = sum(
            int(replace(c, weight=torch.ones_like(c.weight)).fan_in.sum()) for c in connections
        )
        return NeuroBench(
            effective_macs=self._macs / self._samples,
            effective_acs=self._acs / self._samples,
            dense_operations=possible * self._steps / self._samples,
            activation_sparsity=1 - self._spikes / self._outputs if self._outputs else 0.0,
            connection_sparsity=1 - present / weights if weights else 0.0,
        )
