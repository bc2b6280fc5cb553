"""The report of `run` and `optimize`: whole for the page, and short for the terminal."""

from collections.abc import Iterator
from pathlib import Path

from cqp_deploy.passes.prune.prune import InputMap
from cqp_deploy.reporting import energy_views, stage_views
from cqp_deploy.reporting.class_views import classes_section
from cqp_deploy.reporting.document import Fact, Section, plural
from cqp_deploy.reporting.results import Report
from cqp_deploy.reporting.review_views import (
    fidelity_fact,
    other_notes,
    result_fact,
    rounding_facts,
    scores_text,
    warning_facts,
)

NEVER_ON_A_CHIP = "Simulated only: nothing here has run on a chip."
_MOST_NAMES = 200


def terminal_report(report: Report, folder: Path | None) -> list[Section]:
    """The verdict comes last, where the eye rests when a command ends."""
    found = report_sections(report)
    del found["verdict"]
    short = [
        section.only_from("usual")
        for key in ("stages", "notes")
        if (section := found.pop(key, None))
    ]
    written = (
        [Fact("Written", f"{folder / 'bundle'} and {folder / 'report.html'}")] if folder else []
    )
    facts = [
        *subject_facts(report),
        *_verdict(report),
        *written,
        result_fact(report.passed, report.warnings),
    ]
    rest = [section.only_from("verbose") for section in found.values()]
    return [*short, *rest, Section("Verdict", [facts, NEVER_ON_A_CHIP])]


def subject_facts(report: Report) -> list[Fact]:
    origin = report.provenance
    tested = f", {plural(origin.test_samples, 'test sample')}" if origin.test_samples else ""
    return [
        *([Fact("Model", origin.model)] if origin.model else []),
        Fact("Data", origin.data + tested),
    ]


def report_sections(report: Report) -> dict[str, Section]:
    """In reading order, under keys by which the page adds its figures."""
    cost, origin = report.energy.profiles[report.fit.target], report.provenance
    padding_share = cost.padding_joules / cost.dynamic_joules if cost.dynamic_joules else None
    kept = f"{len(report.inputs.kept):,} of {report.stages[0].inputs:,} inputs are kept."
    time = stage_views.time_sentence(report.truncation, padding_share)
    by_layer, by_profile = energy_views.energy_sections(report.energy, report.fit.target)
    versions = ", ".join(f"{name} {version}" for name, version in origin.versions.items())
    record = [
        Fact("Command", origin.command),
        Fact("Seed", str(origin.seed)),
        Fact("Versions", versions),
    ]
    verdict = [result_fact(report.passed, report.warnings), *_verdict(report)]
    confusion, search = report.verify.confusion, report.optimization
    found = {
        "verdict": Section("Verdict", [verdict, NEVER_ON_A_CHIP]),
        "stages": stage_views.stages_section(report.stages),
        "notes": next(iter(other_notes(report.notes, report.warnings)), None),
        "classes": classes_section(confusion, report.class_names) if confusion else None,
        "graph": next(iter(stage_views.graph_section(report.fit)), None),
        "search": energy_views.optimization_section(search) if search else None,
        "inputs": Section("Inputs and time", [f"{kept} {time}", *_inputs_by_name(report.inputs)]),
        "energy": by_layer,
        "profiles": by_profile,
        "weights": stage_views.quantization_section(report.quantization),
        "cores": stage_views.cores_section(report.fit, cost.core_shares),
        "spikes": Section("PyTorch and Lava", [stage_views.verification_details(report.verify)]),
        "record": Section("Record", [record]),
    }
    return {key: section for key, section in found.items() if section}


def _verdict(report: Report) -> Iterator[Fact]:
    verified, on_all = report.verify, report.stages[-2]
    yield stage_views.fit_fact(report.fit)
    yield stage_views.spikes_fact(verified)
    yield from (fact for fact in stage_views.verification_details(verified) if fact.good is False)
    if report.fidelity:
        yield fidelity_fact(report.fidelity, report.warnings)
    score = stage_views.accuracy_fact(verified)
    if verified.score is not None and verified.samples < (report.provenance.test_samples or 0):
        more = (
            f" on {verified.samples:,} samples; on all, our integer model has {scores_text(on_all)}"
        )
        score = Fact(score.name, score.text + more)
    yield score
    yield from _pruning(report)
    yield from rounding_facts(verified.rounding_proof, verified.chip_rule, verified)
    yield from stage_views.drift_facts(verified)
    yield from energy_views.energy_facts(report.energy.profiles[report.fit.target])
    yield from energy_views.spreading_facts(report.spreading)
    if report.optimization:
        yield energy_views.goal_fact(report.optimization, on_all.score)
    yield from warning_facts(report.warnings)


def _pruning(report: Report) -> Iterator[Fact]:
    if not (choice := report.pruning) or not (choice.sparsity or choice.automatic):
        return
    dense, pruned = report.stages[:2]
    what = "inputs" if report.inputs.criticality else "kernels' columns"
    how = "as far as validation allowed, up to 70%" if choice.automatic else "as asked"
    cost = f". That took the test score from {scores_text(dense)} to {scores_text(pruned)}"
    yield Fact(
        "Pruning", f"{choice.sparsity:.0%} of the {what}, {how}{cost if choice.sparsity else ''}"
    )


def _inputs_by_name(inputs: InputMap) -> list[list[Fact]]:
    """The most critical first."""

    def listed(numbers: set[int]) -> str:
        ranked = sorted(
            numbers, key=lambda n: (-inputs.criticality[n] if inputs.criticality else 0, n)
        )
        more = f", and {len(ranked) - _MOST_NAMES:,} more" if len(ranked) > _MOST_NAMES else ""
        return ", ".join(inputs.names[number] for number in ranked[:_MOST_NAMES]) + more

    every = set(range(len(inputs.names)))
    groups = {"Kept": every & set(inputs.kept), "Pruned": every - set(inputs.kept)}
    return (
        [[Fact(name, listed(numbers)) for name, numbers in groups.items() if numbers]]
        if every
        else []
    )
