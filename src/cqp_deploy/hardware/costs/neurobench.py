"""NeuroBench's complexity metrics, under its definitions, over the whole deployed period."""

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
        self._wirings = [
            (index, wiring)
            for index, layer in enumerate(topology.layers)
            for wiring in layer.wirings
        ]
        self._graded_input = topology.graded_input
        self._macs = self._acs = self._spikes = 0.0
        self._samples = self._steps = self._outputs = 0

    def add(self, recording: Recording) -> None:
        self._samples += recording.samples
        self._steps += recording.samples * recording.period
        for layer, wiring in self._wirings:
            events = recording.events(layer, wiring.role).sum(dim=(0, 1)).double()
            operations = float(events @ wiring.present.sum(dim=0).double())
            if self._graded_input and layer == 0 and wiring.role == "input":
                self._macs += operations
            else:
                self._acs += operations
        for recorded in recording.layers:
            self._spikes += float(recorded.spikes.sum())
            self._outputs += recorded.spikes.numel()

    def metrics(self) -> NeuroBench:
        weights = sum(wiring.present.numel() for _, wiring in self._wirings)
        present = sum(int(wiring.present.sum()) for _, wiring in self._wirings)
        return NeuroBench(
            effective_macs=self._macs / self._samples,
            effective_acs=self._acs / self._samples,
            dense_operations=weights * self._steps / self._samples,
            activation_sparsity=1 - self._spikes / self._outputs,
            connection_sparsity=1 - present / weights,
        )
