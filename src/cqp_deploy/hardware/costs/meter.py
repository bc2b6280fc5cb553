"""Price counted operations by a profile."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from cqp_deploy.data.dataset import Split
from cqp_deploy.hardware.costs.counting import (
    EXECUTED,
    OPERATIONS,
    Operation,
    OperationCounter,
    column,
)
from cqp_deploy.hardware.costs.parts import by_part
from cqp_deploy.hardware.costs.program import Program
from cqp_deploy.hardware.costs.timing import Clock
from cqp_deploy.hardware.fit.check import check_fit
from cqp_deploy.hardware.fit.placement import place
from cqp_deploy.hardware.profile import Basis, Processor, Profile, Target
from cqp_deploy.ir.chip import ChipNetwork
from cqp_deploy.ir.network import Network
from cqp_deploy.ir.topology import Topology
from cqp_deploy.simulation.recording import Recording
from cqp_deploy.simulation.scoring import recordings
from cqp_deploy.simulation.workload import batch_size_for
from cqp_deploy.support.record import Record


class Counts(Record):
    """Means for one inference. `synops` are the effective ones."""

    synops: float
    synops_executed: float
    neuron_updates: float
    neuron_updates_active: float
    spikes: float
    messages: float
    hops: float
    dynamic_joules: float


class LayerCost(Counts):
    name: str
    cores: int | None = None


class Spread(Record):
    std: float
    p5: float
    p95: float
    max: float


class Cost(Counts):
    """Operations are counted. Joules and seconds are those counts times the profile's figures.

    Where a figure is a range, `_low` has its low end. Static and total energy need a profile with
    cores and times, and a report of format 1 has no total. A processor's prices include its static
    power, so its total is its dynamic energy. Only a processor's time is a range.
    """

    basis: Basis
    dynamic_joules_low: float
    dynamic_joules_spread: Spread
    padding_joules: float
    joules_by_operation: dict[str, float]
    layers: list[LayerCost]
    fits: bool | None
    cores: int | None
    period_seconds: float | None
    latency_seconds: float | None
    static_joules: float | None
    static_joules_low: float | None = None
    total_joules: float | None = None
    total_joules_low: float | None = None
    synops_graded: float | None = None
    core_shares: list[float] | None = None  # the share of the time for which each core is busy
    period_seconds_low: float | None = None
    idle_watts: float | None = None
    idle_watts_low: float | None = None


def prices(profile: Profile, low: bool = False) -> Tensor:
    """Joules for each of `OPERATIONS`."""
    given = {name: figure.ends[low] for name, figure in profile.energy_pj if figure}
    given.setdefault("synop_sparse", given["synop_dense"])
    runs_kernels = profile.chip or profile.processor
    given.setdefault("synop_conv", given["synop_dense" if runs_kernels else "synop_sparse"])
    # A graded operation is already counted as an executed one, so only its surcharge is left.
    given["synop_graded"] = given.get("synop_graded", given["synop_dense"]) - given["synop_dense"]
    return torch.tensor([given.get(name, 0.0) for name in OPERATIONS], dtype=torch.float64) * 1e-12


class Meter:
    """Adds up recordings of one network on one profile. A processor skips the layers in `relays`."""

    def __init__(
        self,
        topology: Topology,
        profile: Profile,
        sparse: bool | None = None,
        timed: bool = True,
        relays: Collection[str] = (),
    ) -> None:
        self._profile = profile
        self._placement = place(topology, profile, sparse) if isinstance(profile, Target) else None
        timing = profile.timing if timed else None
        self._clock = Clock(self._placement, timing) if self._placement and timing else None
        self._counter = OperationCounter(topology, self._placement)
        self._program = Program(topology, profile.processor, relays) if profile.processor else None
        self._prices, self._low_prices = prices(profile), prices(profile, low=True)
        self._low_totals = torch.zeros(len(OPERATIONS), dtype=torch.float64)
        self._totals = torch.zeros(len(topology.layers), len(OPERATIONS), dtype=torch.float64)
        self._sample_joules: list[Tensor] = []
        self._padding_joules = 0.0

    def add(self, recording: Recording) -> None:
        recording = by_part(recording, self._counter.topology)
        counted = [self._counter.count(recording, layer) for layer in range(len(self._totals))]
        counts = torch.stack([layer_counts for layer_counts, _ in counted])
        if self._program:  # at other prices, another way to compute a layer may be the cheaper
            cheapest = self._program.executed(recording, counts, self._low_prices)
            self._low_totals += cheapest.sum(dim=(0, 1, 2))
            counts = self._program.executed(recording, counts, self._prices)
        self._totals += counts.sum(dim=(1, 2))
        joules = counts.sum(dim=0) @ self._prices
        self._sample_joules.append(joules.sum(dim=0))
        self._padding_joules += float(joules[recording.steps :].sum())
        if self._clock:
            self._clock.add(recording, [layer_active for _, layer_active in counted])

    def cost(self) -> Cost:
        joules = torch.cat(self._sample_joules)
        samples, placement, clock = len(joules), self._placement, self._clock
        by_layer = self._totals / samples
        total = by_layer.sum(dim=0)
        summary = self._summary(total)
        low = float((self._low_totals / samples if self._program else total) @ self._low_prices)
        static, static_low = clock.static_joules(samples) if clock else (None, None)
        idle, idle_low = self._idle_watts()
        cost = Cost(
            **summary,
            basis=self._profile.energy_basis,
            dynamic_joules_low=low,
            dynamic_joules_spread=Spread(
                std=float(joules.std(correction=0)),
                p5=float(joules.quantile(0.05)),
                p95=float(joules.quantile(0.95)),
                max=float(joules.max()),
            ),
            padding_joules=self._padding_joules / samples,
            joules_by_operation=_by_kind(total * self._prices),
            layers=[
                LayerCost(
                    name=layer.name,
                    cores=placement.layers[index].cores if placement else None,
                    **self._summary(by_layer[index]),
                )
                for index, layer in enumerate(self._counter.topology.layers)
            ],
            fits=check_fit(placement).fits if placement else None,
            cores=placement.cores if placement else None,
            period_seconds=clock.period_seconds / samples if clock else None,
            latency_seconds=clock.latency_seconds / samples if clock else None,
            synops_graded=_sum(total, "synop_graded"),
            core_shares=clock.core_shares() if clock else None,
            static_joules=static,
            static_joules_low=static_low,
            total_joules=None if static is None else static + summary["dynamic_joules"],
            total_joules_low=None if static_low is None else static_low + low,
            idle_watts=idle,
            idle_watts_low=idle_low,
        )
        return _on_processor(cost, self._profile.processor) if self._profile.processor else cost

    def _idle_watts(self) -> list[float] | tuple[None, None]:
        """The high end, and the low. Without [idle], a chip waits at its static power."""
        idle, timing, placement = self._profile.idle, self._profile.timing, self._placement
        static = timing.static_power_mw if timing and placement else None
        if (figure := idle.power_mw if idle else static) is None:
            return None, None
        return [1e-3 * mw * (placement.chips if placement else 1) for mw in figure.ends]

    def _summary(self, counts: Tensor) -> dict[str, float]:
        return {
            "synops": _sum(counts, "synop_effective"),
            "synops_executed": _sum(counts, *EXECUTED.values()),
            "neuron_updates": _sum(counts, "neuron_idle", "neuron_active"),
            "neuron_updates_active": _sum(counts, "neuron_active"),
            "spikes": _sum(counts, "firing"),
            "messages": _sum(counts, "message"),
            "hops": _sum(counts, "hop_east_west", "hop_north_south"),
            "dynamic_joules": float(counts @ self._prices),
        }


def _on_processor(cost: Cost, processor: Processor) -> Cost:
    joules = cost.dynamic_joules, cost.dynamic_joules_low
    found = {"total_joules": joules[0], "total_joules_low": joules[1]}
    if busy := processor.busy_power_mw:
        # Each end of the ranges stands for one device, and the more frugal may be the slower.
        fast, slow = sorted(1e3 * j / mw for j, mw in zip(joules, busy.ends, strict=True))
        found |= {"period_seconds": slow, "period_seconds_low": fast, "latency_seconds": slow}
    return cost.model_copy(update=found)


def topology_on(network: Network | ChipNetwork, split: Split) -> Topology:
    """Only the data can tell whether a float network multiplies a series, or adds its spikes."""
    topology = Topology.of(network)
    if isinstance(network, ChipNetwork) or network.coding.encoding != "spikes":
        return topology
    batches = split.batches(batch_size_for(network.steps, network.sizes))
    frames = (network.coding.frames(batch.inputs, network.steps) for batch in batches)
    return replace(topology, graded_input=any(np.any((x != 0) & (x != 1)) for x in frames))


def measure(network: Network | ChipNetwork, split: Split, profile: Profile) -> Cost:
    """Energy without timing, for comparing networks."""
    meter = Meter(topology_on(network, split), profile, timed=False)
    for recording in recordings(network, split):
        meter.add(recording)
    return meter.cost()


def _sum(values: Tensor, *operations: Operation) -> float:
    return sum(float(values[column(operation)]) for operation in operations)


def _by_kind(joules: Tensor) -> dict[str, float]:
    return {
        "synaptic operations": _sum(joules, *EXECUTED.values(), "synop_graded"),
        "neuron updates": _sum(joules, "neuron_idle", "neuron_active"),
        "firing": _sum(joules, "firing"),
        "messages": _sum(joules, "message"),
        "hops": _sum(joules, "hop_east_west", "hop_north_south"),
    }
