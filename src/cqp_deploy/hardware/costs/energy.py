"""The energy of a deployed network on each profile, beside that of its dense baseline."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Literal

from cqp_deploy.data.dataset import Split
from cqp_deploy.hardware.costs.meter import Cost, Meter, topology_on
from cqp_deploy.hardware.costs.neurobench import NeuroBench, NeuroBenchMeter
from cqp_deploy.hardware.costs.power import Power, later_inputs, power_at
from cqp_deploy.hardware.costs.program import relay_names
from cqp_deploy.hardware.profile import Profile
from cqp_deploy.ir.chip import ChipNetwork
from cqp_deploy.ir.graph import sends_values
from cqp_deploy.ir.network import Network
from cqp_deploy.ir.neurons.lif import Lif
from cqp_deploy.ir.topology import Topology
from cqp_deploy.simulation.float_model import simulate
from cqp_deploy.simulation.scoring import recordings
from cqp_deploy.simulation.workload import batch_size_for
from cqp_deploy.support.errors import InputError
from cqp_deploy.support.notes import Note
from cqp_deploy.support.record import Record, Result

_TWIN_SAMPLES = 1000
_TWIN_STEPS = 10  # those of a new LIF network


class AgainstLif(Record):
    """For a graded network: dynamic energy of its dense form with LIF neurons and the same weights.

    At `break_even_pj` for a graded operation, ours would take as much as that form does, at the
    profile's present prices, with its input sent once.
    """

    dynamic_joules: float
    dynamic_joules_sent_once: float
    break_even_pj: float


class ProfileEnergy(Cost, Power):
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
    against_lif: AgainstLif | None = None


class EnergyReport(Result):
    """`nominal_saving` is the paper's figure, 1 − (1 − sparsity) · T*/T. Nothing is counted for it.

    `rate` counts `inputs`. With frames, the counts and the joules are for a recording of so many `frames`.
    `later_inputs` must go in after one, before its answer comes out.
    """

    profiles: dict[str, ProfileEnergy]
    samples: int
    steps: int
    period: int
    baseline_steps: int
    nominal_saving: float
    neurobench: NeuroBench
    notes: tuple[Note, ...] = ()
    rate: float | None = None
    inputs: Literal["samples", "frames"] = "samples"
    frames: int | None = None
    later_inputs: int | None = None


def estimate_energy(
    chip: ChipNetwork,
    baseline: Network,
    split: Split,
    profiles: Sequence[Profile],
    sparse: bool | None = None,
    rate: float | None = None,
) -> EnergyReport:
    names = [profile.name for profile in profiles]
    if len(set(names)) < len(names):
        raise InputError(f"Two profiles share a name: {names}.", "Give each its own `name`.")
    topology, relays = Topology.of(chip), relay_names(chip, baseline)
    deployed = [Meter(topology, profile, sparse, relays=relays) for profile in profiles]
    neurobench = NeuroBenchMeter(chip, baseline)
    for recording in recordings(chip, split):
        neurobench.add(recording)
        for meter in deployed:
            meter.add(recording)

    compared = zip(names, deployed, _dense_costs(baseline, split, profiles), strict=True)
    costs = {name: _compared(meter.cost(), *dense) for name, meter, dense in compared}
    if sends_values(baseline.layers) and not baseline.is_stand_in:
        few = split.spread(_TWIN_SAMPLES)
        twins = _dense_costs(_lif_twin(baseline, few), few, profiles)
        for profile, twin in zip(profiles, twins, strict=True):
            costs[profile.name] = _against_lif(costs[profile.name], profile, *twin)
    if rate:
        costs = {k: x.model_copy(update=dict(power_at(rate, x, chip))) for k, x in costs.items()}
    kept_share = _first_columns(chip) / _first_columns(baseline)
    return EnergyReport(
        profiles=costs,
        samples=len(split),
        steps=chip.steps,
        period=chip.period,
        baseline_steps=baseline.steps,
        nominal_saving=1 - kept_share * chip.steps / baseline.steps,
        neurobench=neurobench.metrics(),
        rate=rate,
        inputs="frames" if chip.stream else "samples",
        frames=chip.frames if chip.stream else None,
        later_inputs=later_inputs(chip),
    )


def _dense_costs(
    network: Network, split: Split, profiles: Sequence[Profile]
) -> list[tuple[Cost, Cost | None]]:
    """On each profile: with the input sent on every step and, if it is static, with it sent once."""
    topology, static = topology_on(network, split), network.coding.encoding == "direct"
    meters = [(Meter(topology, p), Meter(topology, p) if static else None) for p in profiles]
    for recording in recordings(network, split):
        sent_once = replace(recording, sending_steps=1)
        for repeated, single in meters:
            repeated.add(recording)
            if single:
                single.add(sent_once)
    return [(repeated.cost(), single.cost() if single else None) for repeated, single in meters]


def _against_lif(
    ours: ProfileEnergy, profile: Profile, twin: Cost, once: Cost | None
) -> ProfileEnergy:
    if not ours.synops_graded:
        return ours
    price, least = profile.energy_pj.synop_graded or profile.energy_pj.synop_dense, once or twin
    to_spare = 1e12 * (least.dynamic_joules - ours.dynamic_joules) / ours.synops_graded
    found = AgainstLif(
        dynamic_joules=twin.dynamic_joules,
        dynamic_joules_sent_once=least.dynamic_joules,
        break_even_pj=max(0.0, price.value + to_spare),
    )
    return ours.model_copy(update={"against_lif": found})


def _first_columns(network: ChipNetwork | Network) -> int:
    """How many inputs are kept. If the first layer is a convolution, how many columns of its kernel."""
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


def _lif_twin(network: Network, split: Split) -> Network:
    """A graded network as LIF neurons would run it: what its energy is to be compared with.

    The usual conversion: the same weights, with each layer's largest value as its threshold.
    """
    recording = simulate(network, split.inputs[: batch_size_for(network.steps, network.sizes)])
    peaks = [float(x.spikes.max()) or 1.0 for x in recording.layers]
    layers = []
    for layer, peak in zip(network.layers, peaks, strict=True):
        incoming = (
            replace(c, weight=c.weight * peaks[c.source]) if c.source >= 0 else c
            for c in layer.incoming
        )
        firing = Lif.of(layer.size, membrane_decay=1.0, threshold=peak, reset="subtract")
        neuron = firing if layer.sends == "value" else layer.neuron
        layers.append(replace(layer, incoming=tuple(incoming), neuron=neuron))
    steps = (
        network.steps if network.coding.encoding == "spikes" else max(network.steps, _TWIN_STEPS)
    )
    return replace(network, layers=tuple(layers), steps=steps, original=None)
