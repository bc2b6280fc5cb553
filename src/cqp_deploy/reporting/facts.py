"""The lines of a verdict. Each figure of energy says whether it is counted, published or assumed."""

from collections.abc import Iterator, Sequence

from cqp_deploy.backends.backend import Memory
from cqp_deploy.backends.verification import Checked, Verification
from cqp_deploy.hardware.costs.energy import EnergyReport
from cqp_deploy.hardware.costs.meter import Cost
from cqp_deploy.hardware.fit.check import Fit
from cqp_deploy.passes.prune.plan import PruningPlan
from cqp_deploy.passes.prune.removed import Removed
from cqp_deploy.passes.spread import Spreading
from cqp_deploy.passes.truncate import Truncation
from cqp_deploy.reporting.always_on import BACK_TO_BACK
from cqp_deploy.reporting.document import Fact, count, percent, plural, quantity, span, times
from cqp_deploy.reporting.results import Export, PruningChoice, Report
from cqp_deploy.review.answers import TOO_FEW_TO_TELL, Fidelity
from cqp_deploy.review.comparison import Concern
from cqp_deploy.search.goal import Optimization
from cqp_deploy.simulation.scoring import Scored, score_text

_FEW_ANSWERS_CHANGE = 0.98
_SAME_ENERGY = 0.01


def scores_text(scored: Scored) -> str:
    if scored.r2 is None:
        return percent(scored.accuracy)
    return f"{score_text(scored.r2, True)}, RMSE {scored.rmse:.3g}"


def score_title(scored: Scored) -> str:
    return "Test accuracy" if scored.r2 is None else "Test score"


def energy_range(cost: Cost, kind: str) -> str:
    """`kind` is "dynamic", "static" or "total"."""
    low, high = getattr(cost, f"{kind}_joules_low"), getattr(cost, f"{kind}_joules")
    return span(quantity(high if low is None else low, "J"), quantity(high, "J"))


def factor_range(*factors: float | None) -> str:
    known = sorted(factor for factor in factors if factor is not None)
    return span(*map(times, known)) or times(None)


def against(*reductions: float | None) -> str:
    """Such as "2.10× less" or "23% to 43% more", from the baseline's energy ÷ ours."""
    known = sorted(each for each in reductions if each)
    less, more = [x for x in known if x >= 1], [1 / x for x in reversed(known) if x < 1]
    if all(abs(each - 1) < _SAME_ENERGY for each in known):
        return "the same" if known else times(None)
    by_less = f"{factor_range(*less)} less" if less else ""
    by_more = span(*(f"{x - 1:,.0%}" for x in more)) + " more" if more else ""
    return span(*filter(None, (by_more, by_less)))


def _energy_against(baseline: str, *reductions: float | None) -> str:
    compared = against(*reductions)
    return f"{compared} energy {'as' if compared == 'the same' else 'than'} {baseline}"


def time_sentence(cut: Truncation, padding_share: float | None = None) -> str:
    if cut.stream:
        return (
            "It is a stream, with no resets and no padding. Scores and energy are for recordings "
            f"of {plural(cut.steps, 'step')}, each run from rest."
        )
    rule = f"T* = {cut.kl_steps} of {plural(cut.original_steps, 'step')}"
    if cut.guarded_steps != cut.kl_steps:
        rule += f", {cut.guarded_steps} once the answers have settled"
    padding = "no padding"
    if cut.padding_steps:
        cost = f"{cut.padding_steps / cut.period:.0%} of the neuron updates"
        cost += "" if padding_share is None else f" and {padding_share:.1%} of the dynamic energy"
        padding = f"{plural(cut.padding_steps, 'step')} of padding: {cost}"
    deployed = f"{plural(cut.steps, 'step')} in a period of {cut.period}"
    return f"The KL rule gives {rule}. Deployed: {deployed}, with {padding}."


def fit_fact(fit: Fit) -> Fact:
    cores = f"{fit.cores} of {plural(fit.cores_available, 'core')}"
    cores += f", and {plural(fit.adapters, 'adapter')}" if fit.adapters else ""
    if fit.traffic:
        share = fit.traffic.between_chips / max(1, fit.traffic.routes)
        cores += f"; {fit.chips} chips, with {share:.0%} of the routes between them"
    verdict = "fits" if fit.fits else "does not fit"
    return Fact("Fit", f"{verdict} on {fit.target}: {cores} ({fit.basis})", fit.fits)


def memory_fact(memory: Memory) -> Fact:
    flash = f"{memory.constant_bytes:,} bytes of flash for the constants, beside the code"
    return Fact("Memory", f"{flash}; {memory.state_bytes:,} bytes of RAM, beside the stack")


def spikes_fact(found: Verification) -> Fact:
    state = "equal to" if found.is_exact else "NOT shown equal to"
    text = (
        f"{state} PyTorch's in {found.backend}: {found.mismatches:,} of "
        f"{found.values_compared:,} values differ, on {plural(found.samples, 'sample')}"
    )
    return Fact("Spikes", text, found.is_exact)


def _way(checked: Checked) -> str:
    deployed = checked.graph == "deployed"
    way = "in the graph as it is deployed" if deployed else "side by side, as Sparse matrices"
    apart = f", in {checked.groups} groups of layers" if checked.groups > 1 else ""
    return f"{plural(checked.samples, 'sample')} {way}{apart}"


def verification_facts(found: Verification) -> Iterator[Fact]:
    if found.checked:
        yield Fact("Checked", "; ".join(map(_way, found.checked)))
    if found.synops_lava is not None:
        synops = f"{found.synops_torch:,} in PyTorch, {found.synops_lava:,} in Lava"
        yield Fact("Synaptic operations", synops, found.synops_torch == found.synops_lava)
    if first := found.first_mismatch:
        place = f"sample {first.sample}, layer '{first.layer}', neuron {first.neuron}, step {first.step}"
        values = f"PyTorch {first.torch}, {found.ran_in} {first.lava}"
        yield Fact("First mismatch", f"{place}: {values}", False)
    if found.weights_differing:
        yield Fact(
            "Weights",
            f"{found.weights_differing:,} in Lava differ from ours in size or delay",
            False,
        )
    if found.miswired_layers:
        names = ", ".join(f"'{name}'" for name in found.miswired_layers)
        yield Fact("Wiring", f"Lava has wires that our network lacks, into {names}", False)
    if found.changed_files:
        yield Fact("Changed since export", ", ".join(found.changed_files), False)
    if found.overflows:
        yield Fact(
            "Overflows", f"{found.overflows:,}: on these, a chip may differ from {found.ran_in}"
        )
    if found.leaked_spikes:
        text = f"{found.leaked_spikes:,} reached the sample after their own"
        if not found.passed:
            text += ". Export again with data that drives the network this hard"
        yield Fact("Leaked spikes", text, None if found.passed else False)


def accuracy_fact(found: Verification) -> Fact:
    if found.r2 is not None:
        return Fact("Score", f"{scores_text(found)}, from {found.ran_in}'s output")
    if found.accuracy is None:
        return Fact("Accuracy", "unknown: the input has no labels")
    return Fact("Accuracy", f"{percent(found.accuracy)}, from {found.ran_in}'s spikes")


def fidelity_fact(found: Fidelity, warnings: Sequence[Concern]) -> Fact:
    if found.agreement is None:
        text = (
            "nothing was compared with your model, since a file cannot be run. To have it compared, "
            "give its PyTorch class with --module, and its weights as a state dict"
        )
        return Fact("Fidelity", text)
    text = f"{found.agreement:.1%} of decisions equal the original's"
    if found.regression:
        text = f"R² {found.agreement:.3f} against the original's values"
    if found.original is not None and found.ours is not None:
        theirs, ours = (score_text(s, found.regression) for s in (found.original, found.ours))
        text += f"; it scores {theirs}, and the bundle {ours}"
    if found.own_agreement is not None:
        text += f". Two runs of the original agree by {score_text(found.own_agreement, found.regression)}"
    if is_unsure := (found.decisions or found.samples) < TOO_FEW_TO_TELL:
        text += f". With only {plural(found.samples, 'sample')}, that says little"
    failed = any(warning.fails for warning in warnings)
    return Fact("Fidelity", text, False if failed else None if warnings or is_unsure else True)


def pruning_facts(report: Report) -> Iterator[Fact]:
    if (choice := report.pruning) and (choice.sparsity or choice.automatic):
        what = _pruned_parts(choice, has_inputs=bool(report.inputs.criticality))
        how = "as far as validation allowed, up to 70%" if choice.automatic else "as asked"
        text = f"{choice.sparsity:.0%} of the {what}, {how}"
        if choice.sparsity:
            dense, pruned = map(scores_text, report.stages[:2])
            text += f". That took the test score from {dense} to {pruned}"
        yield Fact("Pruning", text)
    if report.removed and (report.removed.weights or report.removed.operations):
        yield removed_fact(report.removed)


def _pruned_parts(choice: PruningChoice, has_inputs: bool) -> str:
    single = PruningPlan(0, choice.method, layers=choice.layers).takes_single_weights
    parts = "weights" if single else "columns"
    if choice.layers != "first":
        return f"{parts} of {'all layers' if choice.layers == 'all' else ', '.join(choice.layers)}"
    if has_inputs:
        return "weights from the inputs" if single else "inputs"
    return f"kernels' {parts}"


def removed_fact(removed: Removed) -> Fact:
    text = f"{percent(removed.inputs, 1)} of the inputs"
    weights, operations = percent(removed.weights, 1), percent(abs(removed.operations), 1)
    if removed.operations < 0:
        text += f" and {weights} of the weights, but the synaptic operations rose by {operations}"
    else:
        text += f", {weights} of the weights and {operations} of the synaptic operations"
    return Fact("Removed", text)


def rounding_facts(found: Verification | Export) -> list[Fact]:
    if (on_chip := found.chip_rule) is None:
        text = "rounding-proof: no product is rounded, so Lava's rule and the chips' give the same sums"
        return [Fact("Rounding", text, True)] if found.rounding_proof else []
    chip = {"loihi1": "Loihi 1", "loihi2": "Loihi 2"}[on_chip.rule]
    text = f"NOT rounding-proof: {chip} rounds each synapse, and Lava each sum. Under the chip's rule, "
    if on_chip.r2 is None:
        text += f"our integer model keeps {on_chip.agreement:.1%} of the answers"
    else:
        text += f"our integer model's values have R² {on_chip.agreement:.3f} against Lava's"
    if on_chip.score is not None:
        text += f"; it scores {scores_text(on_chip)}, against {scores_text(found)} under Lava's"
    return [Fact("Rounding", text, False if on_chip.agreement < _FEW_ANSWERS_CHANGE else None)]


def drift_facts(found: Verification) -> Iterator[Fact]:
    if drift := found.drift:
        text = (
            f"Lava drops the low bits of each sigma-delta spike. That moves the output by "
            f"{drift.first_step:.2g} on the first frame and {drift.last_step:.2g} on frame {drift.steps}, "
            f"in a range of {drift.output_range:.2g}. Whether a chip drops them too is not public"
        )
        yield Fact("Drift", text)


def energy_facts(energy: EnergyReport, profile: str) -> Iterator[Fact]:
    """A factor compares low end with low end, and high with high."""
    cost, is_stream = energy.profiles[profile], energy.inputs == "frames"
    each = f"for {plural(energy.frames or energy.steps, 'frame')}" if is_stream else "an inference"
    text = f"{energy_range(cost, 'dynamic')} {each} (counted operations, {cost.basis} costs)"
    if cost.reduction is not None:
        text += (
            f". That is {_energy_against('the dense baseline', cost.reduction, cost.reduction_low)}"
        )
    if cost.baseline_sent_once and cost.reduction_sent_once not in (None, cost.reduction):
        ours, dense = cost.dynamic_joules_low, cost.baseline_sent_once.dynamic_joules_low
        low = dense / ours if dense and ours else None
        once = "that baseline with its input sent once"
        text += f", and {_energy_against(once, cost.reduction_sent_once, low)}"
    yield Fact("Dynamic energy", text)
    if lif := cost.against_lif:
        ours = cost.dynamic_joules
        text = (
            f"{_energy_against('the dense network with LIF neurons', lif.dynamic_joules / ours)}, and "
            f"{_energy_against('that with its input sent once', lif.dynamic_joules_sent_once / ours)}. "
            "The two would be level if a graded operation cost "
            f"{count(lif.break_even_pj)} pJ"
        )
        yield Fact("Against LIF", text)
    if energy.rate:  # static power is then paid for the whole time, and the watts have it
        return
    if cost.static_joules is not None:
        static, latency = energy_range(cost, "static"), quantity(cost.latency_seconds, "s")
        pace = "if they all pass in" if is_stream else "at a latency of"
        yield Fact("Static energy", f"{static}, {pace} {latency} (estimated)")
    if cost.total_reduction is not None:
        total = energy_range(cost, "total")
        compared = _energy_against(
            "the dense baseline", cost.total_reduction, cost.total_reduction_low
        )
        yield Fact("Total energy", f"{total}. That is {compared}. {BACK_TO_BACK.removesuffix('.')}")


def spreading_facts(found: Spreading | None) -> list[Fact]:
    if found is None:
        return []
    chosen, packed = found.chosen, found.points[0]
    if chosen == packed:
        text = f"no placement on more cores is better for the objective '{found.objective}'"
        return [Fact("Spread", text)]
    text = (
        f"over {chosen.cores} cores in place of {packed.cores}. Packed, it would take "
        f"{times(packed.latency_seconds / chosen.latency_seconds)} the time and "
        f"{times(packed.total_joules / chosen.total_joules)} the total energy"
    )
    return [Fact("Spread", text)]


def goal_fact(found: Optimization, test_accuracy: float | None, dense: float | None) -> Fact:
    """`dense` is the test accuracy before the search."""
    state = "met" if found.goal_met else "NOT met"
    text = f"{percent(found.goal)} {state} on validation data, at {percent(found.chosen.accuracy)}"
    if found.goal_met and not found.margin_held:
        text += ", which is within sampling error"
    missed = found.goal_met and found.misses_on_test(test_accuracy)
    if missed:
        text += f", but NOT on test data. {_why_missed(found, test_accuracy or 0.0, dense)}"
    if found.out_of_time:
        text += " (the time budget ran out)"
    return Fact("Goal", text, found.goal_met and not missed)


def _why_missed(found: Optimization, test_accuracy: float, dense: float | None) -> str:
    harder = 0.0 if dense is None else found.dense_accuracy - dense
    if harder < (found.chosen.accuracy - test_accuracy) / 2:
        return "More validation samples would make the two agree better"
    return (
        f"The network before the search also scores {100 * harder:.2f} points less on test data than "
        "on validation data. Give validation samples that are more like the test samples, or a higher goal"
    )


def warning_facts(warnings: Sequence[Concern]) -> list[Fact]:
    return [Fact("Failed" if w.fails else "Warning", w.text, False) for w in warnings]


def result_fact(passed: bool, warnings: Sequence[Concern]) -> Fact:
    if not passed:
        return Fact("Result", "FAILED", False)
    if warnings:
        return Fact("Result", f"passed, with {plural(len(warnings), 'warning')}")
    return Fact("Result", "passed", True)
