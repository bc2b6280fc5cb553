"""The sections on energy. Every figure says whether it is counted, published or assumed."""

from cqp_deploy.hardware.costs.energy import EnergyReport, ProfileEnergy
from cqp_deploy.hardware.costs.meter import Cost, Counts
from cqp_deploy.passes.spread import Spreading
from cqp_deploy.reporting.document import Fact, Grid, Section, count, percent, quantity, times
from cqp_deploy.search.outcome import Optimization


def _joules(low: float | None, high: float | None) -> str:
    ends = (quantity(joules, "J") for joules in (high if low is None else low, high))
    return " to ".join(dict.fromkeys(ends))


def _factors(*factors: float | None) -> str:
    known = sorted(factor for factor in factors if factor is not None)
    return " to ".join(dict.fromkeys(map(times, known))) or times(None)


def _dynamic(cost: Cost) -> str:
    return _joules(cost.dynamic_joules_low, cost.dynamic_joules)


def _static(cost: Cost) -> str:
    return _joules(cost.static_joules_low, cost.static_joules)


def _total(cost: Cost) -> str:
    return _joules(cost.total_joules_low, cost.total_joules)


def energy_facts(cost: ProfileEnergy) -> list[Fact]:
    """A factor compares low end with low end, and high with high."""
    dynamic = f"{_dynamic(cost)} an inference (counted operations, {cost.basis} costs)"
    if cost.reduction is not None:
        dynamic += f"; the dense baseline takes {_factors(cost.reduction, cost.reduction_low)} that"
    if cost.baseline_sent_once and cost.reduction_sent_once not in (None, cost.reduction):
        low = (
            cost.dynamic_joules_low
            and cost.baseline_sent_once.dynamic_joules_low / cost.dynamic_joules_low
        )
        dynamic += (
            f", or {_factors(cost.reduction_sent_once, low or None)} with its input sent once"
        )
    facts = [Fact("Dynamic energy", dynamic)]
    if lif := cost.against_lif:
        text = (
            f"with LIF neurons, the dense network takes {times(lif.dynamic_joules / cost.dynamic_joules)} "
            f"the dynamic energy, or {times(lif.dynamic_joules_sent_once / cost.dynamic_joules)} with its "
            f"input sent once. This bundle would lose to that if a graded operation cost over "
            f"{count(lif.break_even_pj)} pJ"
        )
        facts.append(Fact("Against LIF", text))
    if cost.static_joules is not None:
        static = (
            f"{_static(cost)}, at a latency of {quantity(cost.latency_seconds, 's')} (estimated)"
        )
        facts.append(Fact("Static energy", static))
    if cost.total_reduction is not None:
        factors = _factors(cost.total_reduction, cost.total_reduction_low)
        facts.append(
            Fact("Total energy", f"{_total(cost)}; the dense baseline takes {factors} that")
        )
    return facts


def energy_sections(energy: EnergyReport, detailed: str) -> list[Section]:
    return [_by_layer(energy, detailed), _by_profile(energy, detailed)]


def _by_layer(energy: EnergyReport, name: str) -> Section:
    cost = energy.profiles[name]

    def row(title: str, counts: Counts) -> list[str]:
        numbers = (
            counts.synops,
            counts.synops_executed,
            counts.neuron_updates,
            counts.spikes,
            counts.messages,
        )
        return [title, *map(count, numbers), quantity(counts.dynamic_joules, "J")]

    rows = [*(row(layer.name, layer) for layer in cost.layers), row("Total", cost)]
    rows.append(row("Dense baseline", cost.baseline))
    if cost.baseline_sent_once:
        rows.append(row("  input sent once", cost.baseline_sent_once))
    columns = [
        "Counted",
        "Synops",
        "Executed",
        "Updates",
        "Spikes",
        "Messages",
        f"Dynamic ({cost.basis})",
    ]
    by_operation = ", ".join(
        f"{kind} {quantity(joules, 'J')}" for kind, joules in cost.joules_by_operation.items()
    )
    spread, bench = cost.dynamic_joules_spread, energy.neurobench
    high_end = ["These are the high end of the range."] * (
        cost.dynamic_joules_low < cost.dynamic_joules
    )
    saved = 1 - cost.synops / cost.baseline.synops if cost.baseline.synops else None
    facts = [
        Fact(
            "By operation",
            f"{by_operation}; of it all, padding {quantity(cost.padding_joules, 'J')}",
        ),
        Fact(
            "Range",
            f"{quantity(spread.p5, 'J')} to {quantity(spread.p95, 'J')} "
            f"for 90% of {energy.samples:,} samples",
        ),
        Fact(
            "Saving",
            f"{percent(saved, 1)} of synaptic operations, counted; "
            f"the paper's nominal formula gives {percent(energy.nominal_saving, 1)}",
        ),
        Fact(
            "NeuroBench",
            f"{count(bench.effective_macs)} MACs, {count(bench.effective_acs)} ACs, "
            f"{count(bench.dense_operations)} dense; activation sparsity "
            f"{percent(bench.activation_sparsity, 1)}, "
            f"connection sparsity {percent(bench.connection_sparsity, 1)}",
        ),
    ]
    return Section(
        f"Operations and dynamic energy for one inference on {name}",
        [Grid(columns, rows), facts, *high_end],
    )


def _by_profile(energy: EnergyReport, detailed: str) -> Section:
    dynamic, total = [], []
    for name, cost in energy.profiles.items():
        label, dense = name + ("*" if cost.fits is False else ""), cost.baseline
        factors = _factors(cost.reduction, cost.reduction_low)
        dynamic.append([label, cost.basis, _dynamic(cost), _dynamic(dense), factors])
        if cost.static_joules is not None:
            latency = quantity(cost.latency_seconds, "s")
            total.append([label, latency, _static(cost), _total(cost), _total(dense)])
    columns = ["Profile", "Costs are", "Dynamic", "Baseline's dynamic", "Reduction"]
    section = Section("Energy by profile", [Grid(columns, dynamic, labels=2)])
    if total:
        columns = ["Profile", "Latency", "Static", "Total", "Baseline's total"]
        section.parts.append(Grid(columns, total))
    if any(cost.fits is False for cost in energy.profiles.values()):
        section.parts.append("* Priced for comparison: as it is, this network would not run there.")
    return section


def spreading_facts(found: Spreading | None) -> list[Fact]:
    if found is None:
        return []
    chosen, packed = found.chosen, found.points[0]
    if chosen == packed:
        return [
            Fact(
                "Spread", f"no placement on more cores is better for --objective {found.objective}"
            )
        ]
    text = (
        f"over {chosen.cores} cores in place of {packed.cores}. Packed, it would take "
        f"{times(packed.latency_seconds / chosen.latency_seconds)} the time and "
        f"{times(packed.total_joules / chosen.total_joules)} the total energy"
    )
    return [Fact("Spread", text)]


def goal_fact(found: Optimization, test_accuracy: float | None) -> Fact:
    state = "met" if found.goal_met else "NOT met"
    text = f"{percent(found.goal)} {state} on validation data, at {percent(found.chosen.accuracy)}"
    if found.goal_met and not found.margin_held:
        text += ", which is within sampling error"
    missed = found.goal_met and found.misses_on_test(test_accuracy)
    if missed:
        text += ", but NOT on test data. A higher --min-accuracy resumes from this search"
    if found.out_of_time:
        text += " (the time budget ran out)"
    return Fact("Goal", text, found.goal_met and not missed)


def optimization_section(found: Optimization) -> Section:
    levers = [[lever.lever, times(lever.factor), percent(lever.share, 0)] for lever in found.levers]
    frontier = [
        [
            "chosen" if point == found.chosen else "",
            percent(point.accuracy),
            quantity(point.dynamic_joules, "J"),
            times(found.baseline_joules / point.dynamic_joules),
            *map(count, (point.steps, point.neurons, point.synapses, point.cores)),
        ]
        for point in found.frontier
    ]
    columns = [
        "Frontier",
        "Validation",
        "Dynamic energy",
        "Reduction",
        "Steps",
        "Neurons",
        "Synapses",
        "Cores",
    ]
    return Section(
        "Search",
        [Grid(["Lever", "Dynamic energy divided by", "Share"], levers), Grid(columns, frontier)],
    )
