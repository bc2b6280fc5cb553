"""NeuroBench's complexity metrics, under its definitions, over the whole deployed period."""

from dataclasses import replace

import torch

from cqp_deploy.hardware.costs.counting import effective_operations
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
    def __init__(self, topology: Topology) -> None:
        self._topology = topology
        self._connections = [
            (index, connection)
            for index, layer in enumerate(topology.layers)
            for connection in layer.incoming
        ]
        self._macs = self._acs = self._spikes = 0.0
        self._samples = self._steps = self._outputs = 0

    def add(self, recording: Recording) -> None:
        self._samples += recording.samples
        self._steps += recording.samples * recording.period
        for layer, connection in self._connections:
            operations = effective_operations(recording, layer, connection)
            if self._topology.is_graded(connection):
                self._macs += operations
            else:
                self._acs += operations
        for recorded in recording.layers:
            self._spikes += float(recorded.spikes.sum())
            self._outputs += recorded.spikes.numel()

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
            activation_sparsity=1 - self._spikes / self._outputs,
            connection_sparsity=1 - present / weights,
        )
