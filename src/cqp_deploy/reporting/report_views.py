"""The report of `run` and `optimize`: whole for the page, and short for the terminal."""

from collections.abc import Iterator
from pathlib import Path

from cqp_deploy.passes.prune.prune import InputMap
from cqp_deploy.reporting import always_on, facts, tables
from cqp_deploy.reporting.document import Fact, Section, plural
from cqp_deploy.reporting.results import Report

NEVER_ON_A_CHIP = "Simulated only: nothing here has run on a chip."
_MOST_NAMES = 200


def terminal_report(report: Report, folder: Path | None = None) -> list[Section]:
    """The verdict comes last, where the eye rests when a command ends."""
    found = report_sections(report)
    del found["verdict"]
    short = [found.pop(key) for key in ("stages", "notes") if key in found]
    rest = [section.only_from("verbose") for section in found.values()]
    verdict = [*subject_facts(report), *_verdict(report)]
    if folder:
        verdict.append(Fact("Written", f"{folder / 'bundle'} and {folder / 'report.html'}"))
    verdict.append(facts.result_fact(report.passed, report.warnings))
    return [*short, *rest, Section("Verdict", [verdict, NEVER_ON_A_CHIP])]


def subject_facts(report: Report) -> Iterator[Fact]:
    origin = report.provenance
    if origin.model:
        yield Fact("Model", origin.model)
    tested = f", {plural(origin.test_samples, 'test sample')}" if origin.test_samples else ""
    yield Fact("Data", origin.data + tested)


def report_sections(report: Report) -> dict[str, Section]:
    """In reading order, under keys by which the page adds its figures."""
    cost, origin = report.energy.profiles[report.fit.target], report.provenance
    padding_share = cost.padding_joules / cost.dynamic_joules if cost.dynamic_joules else None
    kept = f"{len(report.inputs.kept):,} of {report.stages[0].inputs:,} inputs are kept."
    time = facts.time_sentence(report.truncation, padding_share)
    versions = ", ".join(f"{name} {version}" for name, version in origin.versions.items())
    record = {"Command": origin.command, "Seed": str(origin.seed), "Versions": versions}
    verdict = [facts.result_fact(report.passed, report.warnings), *_verdict(report)]
    confusion, search = report.verify.confusion, report.optimization
    by_step = bool(report.fidelity and report.fidelity.decisions)
    found = {
        "verdict": Section("Verdict", [verdict, NEVER_ON_A_CHIP]),
        "stages": tables.stages_section(report.stages),
        "notes": tables.notes_section(report.notes, report.warnings),
        "losses": tables.losses_section(report.explanation) if report.explanation else None,
        "classes": tables.classes_section(confusion, report.class_names, by_step)
        if confusion
        else None,
        "graph": tables.graph_section(report.fit),
        "search": tables.search_section(search) if search else None,
        "inputs": Section("Inputs and time", [f"{kept} {time}", *_inputs_by_name(report.inputs)]),
        "energy": tables.operations_section(report.energy, report.fit.target),
        "profiles": tables.profiles_section(report.energy),
        "weights": tables.quantization_section(report.quantization),
        "cores": tables.cores_section(report.fit, cost.core_shares),
        "spikes": Section("PyTorch and Lava", [list(facts.verification_facts(report.verify))]),
        "record": Section("Record", [Fact.each_of(record)]),
    }
    return {key: section for key, section in found.items() if section and section.parts}


def _verdict(report: Report) -> Iterator[Fact]:
    verified, on_all = report.verify, report.stages[-2]
    yield facts.fit_fact(report.fit)
    yield facts.spikes_fact(verified)
    yield from (fact for fact in facts.verification_facts(verified) if fact.good is False)
    if report.fidelity:
        yield facts.fidelity_fact(report.fidelity, report.warnings)
    score = facts.accuracy_fact(verified)
    if verified.score is not None and verified.samples < (report.provenance.test_samples or 0):
        whole = f"on all, our integer model has {facts.scores_text(on_all)}"
        score = Fact(score.name, f"{score.text} on {verified.samples:,} samples; {whole}")
    yield score
    yield from always_on.detection_facts(on_all)
    yield from facts.pruning_facts(report)
    yield from facts.rounding_facts(verified)
    yield from facts.drift_facts(verified)
    yield from facts.energy_facts(report.energy, report.fit.target)
    yield from always_on.power_facts(report.energy, report.fit.target)
    yield from facts.spreading_facts(report.spreading)
    if report.optimization:
        yield facts.goal_fact(report.optimization, on_all.score, report.stages[0].score)
    yield from facts.warning_facts(report.warnings)


def _inputs_by_name(inputs: InputMap) -> list[list[Fact]]:
    """The most critical first. Empty where the inputs have no names."""

    def listed(numbers: list[int]) -> str:
        more = f", and {len(numbers) - _MOST_NAMES:,} more" if len(numbers) > _MOST_NAMES else ""
        return ", ".join(inputs.names[number] for number in numbers[:_MOST_NAMES]) + more

    ranked, kept = list(range(len(inputs.names))), set(inputs.kept)
    if criticality := inputs.criticality:
        ranked.sort(key=lambda number: -criticality[number])
    groups = {
        "Kept": [n for n in ranked if n in kept],
        "Pruned": [n for n in ranked if n not in kept],
    }
    found = [Fact(name, listed(numbers)) for name, numbers in groups.items() if numbers]
    return [found] if found else []
