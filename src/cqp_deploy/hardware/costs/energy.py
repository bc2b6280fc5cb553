"""The energy of a deployed network on each profile, beside that of its dense baseline."""

from collections.abc import Sequence
from dataclasses import replace

from cqp_deploy.data.dataset import Split
from cqp_deploy.hardware.costs.meter import Cost, Meter
from cqp_deploy.hardware.costs.neurobench import NeuroBench, NeuroBenchMeter
from cqp_deploy.hardware.profile import Profile
from cqp_deploy.ir.chip import ChipNetwork
from cqp_deploy.ir.network import Network
from cqp_deploy.ir.topology import Topology
from cqp_deploy.simulation.scoring import recordings
from cqp_deploy.support.errors import InputError
from cqp_deploy.support.record import Record


class ProfileEnergy(Cost):
    """`baseline` is the unpruned float network at its own steps, with its input sent on each.

    `baseline_sent_once` is the same with a static input sent once, which no pruning is needed for.
    A reduction is baseline ÷ deployed: in dynamic energy unless it says total, and at the high ends
    of the profile's ranges unless it says low.
    """

    baseline: Cost
    baseline_sent_once: Cost | None
    reduction: float | None
    reduction_sent_once: float | None
    reduction_low: float | None = None
    total_reduction: float | None = None
    total_reduction_low: float | None = None


class EnergyReport(Record):
    """`nominal_saving` is the paper's figure, 1 − (1 − sparsity) · T*/T. Nothing is counted for it."""

    profiles: dict[str, ProfileEnergy]
    samples: int
    steps: int
    period: int
    baseline_steps: int
    nominal_saving: float
    neurobench: NeuroBench
    notes: tuple[str, ...] = ()


def estimate_energy(
    chip: ChipNetwork,
    baseline: Network,
    split: Split,
    profiles: Sequence[Profile],
    sparse: bool | None = None,
) -> EnergyReport:
    names = [profile.name for profile in profiles]
    if len(set(names)) < len(names):
        raise InputError(f"Two profiles share a name: {names}.", "Give each its own `name`.")
    topology, dense_topology = Topology.of(chip), Topology.of(baseline)
    deployed = [Meter(topology, profile, sparse) for profile in profiles]
    neurobench = NeuroBenchMeter(chip)
    for recording in recordings(chip, split):
        neurobench.add(recording)
        for meter in deployed:
            meter.add(recording)

    static = baseline.coding.encoding == "direct"
    every_step = [Meter(dense_topology, profile) for profile in profiles]
    once = [Meter(dense_topology, profile) if static else None for profile in profiles]
    for recording in recordings(baseline, split):
        sent_once = replace(recording, sending_steps=1)
        for repeated, single in zip(every_step, once, strict=True):
            repeated.add(recording)
            if single:
                single.add(sent_once)

    kept_share = _first_columns(chip) / _first_columns(baseline)
    return EnergyReport(
        profiles={
            name: _compared(ours.cost(), repeated.cost(), single.cost() if single else None)
            for name, ours, repeated, single in zip(names, deployed, every_step, once, strict=True)
        },
        samples=len(split),
        steps=chip.steps,
        period=chip.period,
        baseline_steps=baseline.steps,
        nominal_saving=1 - kept_share * chip.steps / baseline.steps,
        neurobench=neurobench.metrics(),
    )


def _first_columns(network: ChipNetwork | Network) -> int:
    """The inputs that are kept; or, of a first layer's kernel, the columns that are."""
    first = network.layers[0].incoming[0]
    if not first.pattern.shares_weights:
        return len(network.coding.kept)
    return max(1, int(first.weight.flatten(1).any(dim=0).sum()))


def _compared(deployed: Cost, baseline: Cost, sent_once: Cost | None) -> ProfileEnergy:
    def reduction(dense: Cost | None, key: str = "dynamic_joules") -> float | None:
        ours: float | None = getattr(deployed, key)
        return getattr(dense, key) / ours if dense and ours else None

    return ProfileEnergy(
        **dict(deployed),
        baseline=baseline,
        baseline_sent_once=sent_once,
        reduction=reduction(baseline),
        reduction_sent_once=reduction(sent_once),
        reduction_low=reduction(baseline, "dynamic_joules_low"),
        total_reduction=reduction(baseline, "total_joules"),
        total_reduction_low=reduction(baseline, "total_joules_low"),
    )
