"""The sections on energy. Every figure says whether it is counted, published or assumed."""

from cqp_deploy.hardware.costs.energy import EnergyReport, ProfileEnergy
from cqp_deploy.hardware.costs.meter import Counts
from cqp_deploy.reporting.document import Fact, Grid, Section, count, percent, quantity, times
from cqp_deploy.search.outcome import Optimization


def joules_range(cost: ProfileEnergy) -> str:
    high = quantity(cost.dynamic_joules, "J")
    if cost.dynamic_joules_low == cost.dynamic_joules:
        return high
    return f"{quantity(cost.dynamic_joules_low, 'J')} to {high}"


def energy_fact(cost: ProfileEnergy) -> Fact:
    text = f"{joules_range(cost)} an inference (counted operations, {cost.basis} costs)"
    if cost.reduction is not None:
        text += f"; the dense baseline takes {times(cost.reduction)} that"
    if cost.reduction_sent_once is not None:
        text += f", or {times(cost.reduction_sent_once)} with its input sent once"
    return Fact("Energy", text)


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
        f"Energy ({cost.basis})",
    ]
    by_operation = ", ".join(
        f"{kind} {quantity(joules, 'J')}" for kind, joules in cost.joules_by_operation.items()
    )
    spread, bench = cost.dynamic_joules_spread, energy.neurobench
    saved = 1 - cost.synops / cost.baseline.synops if cost.baseline.synops else None
    facts = [
        Fact(
            "By operation",
            f"{by_operation}; of it all, padding {quantity(cost.padding_joules, 'J')}",
        ),
        Fact(
            "Spread",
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
        f"Operations and energy for one inference on {name}", [Grid(columns, rows), facts]
    )


def _by_profile(energy: EnergyReport, detailed: str) -> Section:
    rows = [
        [
            name + ("*" if cost.fits is False else ""),
            cost.basis,
            joules_range(cost),
            quantity(cost.baseline.dynamic_joules, "J"),
            times(cost.reduction),
            quantity(cost.static_joules, "J"),
            quantity(cost.latency_seconds, "s"),
        ]
        for name, cost in energy.profiles.items()
    ]
    columns = ["Profile", "Costs are", "Dynamic", "Baseline", "Reduction", "Static", "Latency"]
    section = Section("Energy by profile", [Grid(columns, rows, labels=2)])
    if any(cost.fits is False for cost in energy.profiles.values()):
        section.parts.append("* Priced for comparison: as it is, this network would not run there.")
    return section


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
        "Energy",
        "Reduction",
        "Steps",
        "Neurons",
        "Synapses",
        "Cores",
    ]
    return Section(
        "Search", [Grid(["Lever", "Energy divided by", "Share"], levers), Grid(columns, frontier)]
    )
