"""Each command's result as sections."""

from functools import singledispatch

from cqp_deploy.backends.lava.verify.verify import Verification
from cqp_deploy.hardware.costs.energy import EnergyReport
from cqp_deploy.hardware.fit.check import Fit
from cqp_deploy.hardware.profile import Profile
from cqp_deploy.ir.geometry import shape_text
from cqp_deploy.reporting import energy_views, stage_views
from cqp_deploy.reporting.document import Fact, Grid, Section, count, notes_section, percent, plural
from cqp_deploy.reporting.results import (
    Diagnosis,
    Evaluation,
    Export,
    Inspection,
    Pruning,
    Report,
    Training,
)
from cqp_deploy.reporting.review_views import (
    fidelity_fact,
    other_notes,
    rounding_facts,
    score_title,
    scores_text,
    warning_facts,
)

NEVER_ON_A_CHIP = "Simulated only: nothing here has run on a chip."


@singledispatch
def sections(result: object) -> list[Section]:
    raise TypeError(f"no view for {type(result)}")


def report_sections(report: Report) -> dict[str, Section]:
    """In reading order, under keys by which the page adds its figures."""
    cost, origin = report.energy.profiles[report.fit.target], report.provenance
    verdict = [
        stage_views.fit_fact(report.fit),
        stage_views.spikes_fact(report.verify),
        *([fidelity_fact(report.fidelity, report.warnings)] if report.fidelity else []),
        stage_views.accuracy_fact(report.verify),
        *rounding_facts(report.verify.rounding_proof, report.verify.chip_rule, report.verify),
        *stage_views.drift_facts(report.verify),
        *energy_views.energy_facts(cost),
        *energy_views.spreading_facts(report.spreading),
        *(
            [energy_views.goal_fact(report.optimization, report.verify.score)]
            if report.optimization
            else []
        ),
        *warning_facts(report.warnings),
    ]
    padding_share = cost.padding_joules / cost.dynamic_joules if cost.dynamic_joules else None
    kept = f"{len(report.inputs.kept):,} of {report.stages[0].inputs:,} inputs are kept."
    by_layer, by_profile = energy_views.energy_sections(report.energy, report.fit.target)
    record = [
        Fact("Command", origin.command),
        Fact("Data", origin.data),
        Fact("Seed", str(origin.seed)),
        Fact(
            "Versions", ", ".join(f"{name} {version}" for name, version in origin.versions.items())
        ),
    ]
    return {
        "verdict": Section("Verdict", [verdict, NEVER_ON_A_CHIP]),
        "stages": stage_views.stages_section(report.stages),
        **dict(zip(["graph"], stage_views.graph_section(report.fit), strict=False)),
        **(
            {"search": energy_views.optimization_section(report.optimization)}
            if report.optimization
            else {}
        ),
        "inputs": Section(
            "Inputs and time",
            [f"{kept} {stage_views.time_sentence(report.truncation, padding_share)}"],
        ),
        "weights": stage_views.quantization_section(report.quantization),
        "cores": stage_views.cores_section(report.fit, cost.core_shares),
        "spikes": Section("PyTorch and Lava", [stage_views.verification_details(report.verify)]),
        "energy": by_layer,
        "profiles": by_profile,
        **dict(zip(["notes"], other_notes(report.notes, report.warnings), strict=False)),
        "record": Section("Record", [record]),
    }


@sections.register
def _report(report: Report) -> list[Section]:
    return list(report_sections(report).values())


@sections.register
def _evaluation(result: Evaluation) -> list[Section]:
    facts = [
        Fact(score_title(result), f"{scores_text(result)} on {plural(result.samples, 'sample')}")
    ]
    if isinstance(result, Training):
        facts += [Fact("Validation", percent(result.validation_accuracy))] * (result.r2 is None)
        facts.append(Fact("Model", str(result.model)))
    facts += warning_facts(result.warnings)
    return [Section("", [facts]), *other_notes(result.notes, result.warnings)]


@sections.register
def _pruning(result: Pruning) -> list[Section]:
    before = f", from {percent(result.dense_accuracy)}" if result.r2 is None else ""
    facts = [
        Fact(score_title(result), scores_text(result) + before),
        Fact(
            "Inputs",
            f"{result.inputs:,} kept; {percent(result.column_sparsity, 1)} of columns removed",
        ),
        Fact(
            "Synapses",
            f"{percent(result.weight_sparsity, 1)} removed; fan-in up to {result.max_fan_in:,}",
        ),
        Fact("Cores", f"{result.cores} (estimated)"),
    ]
    if result.zombie_weights:
        facts.append(
            Fact(
                "Zombie weights", f"{result.zombie_weights:,} came back, and were cut again", False
            )
        )
    if qp := result.qp:
        text = f"{qp.protected} protected, {qp.fractional} fractional; "
        text += f"rounding overshoots by {100 * qp.overshoot:.1f} points"
        facts.append(Fact("QP mask", text))
    facts += [Fact("Model", str(result.model)), *warning_facts(result.warnings)]
    return [Section("", [facts]), *other_notes(result.notes, result.warnings)]


@sections.register
def _export(result: Export) -> list[Section]:
    facts = [
        Fact("Bundle", f"{result.bundle} ({result.format})"),
        stage_views.fit_fact(result.fit),
        fidelity_fact(result.fidelity, result.warnings),
        *rounding_facts(result.rounding_proof, result.chip_rule, result),
        *energy_views.spreading_facts(result.spreading),
        Fact("Time", stage_views.time_sentence(result.truncation)),
        *warning_facts(result.warnings),
    ]
    return [
        Section("", [facts]),
        stage_views.stages_section(result.stages),
        stage_views.quantization_section(result.quantization),
        *other_notes(result.notes, result.warnings),
    ]


@sections.register
def _fit(fit: Fit) -> list[Section]:
    return [
        Section("", [[stage_views.fit_fact(fit)]]),
        *stage_views.graph_section(fit),
        stage_views.cores_section(fit),
        *notes_section(fit.notes),
    ]


@sections.register
def _verification(found: Verification) -> list[Section]:
    facts = [
        stage_views.spikes_fact(found),
        *stage_views.verification_details(found),
        stage_views.accuracy_fact(found),
        *rounding_facts(found.rounding_proof, found.chip_rule, found),
        *stage_views.drift_facts(found),
        *warning_facts(found.warnings),
    ]
    return [Section("", [facts]), *other_notes(found.notes, found.warnings)]


@sections.register
def _energy(energy: EnergyReport) -> list[Section]:
    return [
        *energy_views.energy_sections(energy, next(iter(energy.profiles))),
        *notes_section(energy.notes),
    ]


@sections.register
def _inspection(found: Inspection) -> list[Section]:
    def span(values: tuple[float, float]) -> str:
        return " to ".join(dict.fromkeys(f"{value:.4g}" for value in values))

    shape = " × ".join(map(str, found.sample_shape))
    facts = [
        Fact("Origin", found.origin),
        Fact("Data", found.data or "none"),
        Fact(
            "Input",
            f"{found.encoding}, {shape}; {found.inputs:,} kept; {plural(found.steps, 'step')}",
        ),
        Fact("Answer", found.readout),
    ]
    rows = [
        [
            layer.name,
            ("graded" if layer.graded else layer.reset if layer.fires else "readout")
            + (", recurrent" if layer.recurrent else ""),
            *map(count, (layer.neurons, layer.synapses, layer.max_fan_in)),
            *map(span, (layer.synaptic_decay, layer.membrane_decay, layer.threshold)),
        ]
        for layer in found.layers
    ]
    columns = ["Layer", "Reset", "Neurons", "Synapses", "Fan-in", "α", "β", "Threshold"]
    names = [layer.name for layer in found.layers]
    wiring = [
        [layer.name, shape_text(layer.shape), stage_views.edges_text(layer.incoming, names)]
        for layer in found.layers
    ]
    grids = (Grid(["Layer", "Shape", "Fed by"], wiring, labels=3), Grid(columns, rows, labels=2))
    return [Section("", [facts, *grids]), *notes_section(found.notes)]


@sections.register
def _diagnosis(found: Diagnosis) -> list[Section]:
    return [Section("", [[Fact(f.name, f.detail, f.ok) for f in found.findings]])]


def profile_sections(profiles: list[Profile], detailed: bool) -> list[Section]:
    if not detailed:
        rows = [
            [p.name, "target" if p.chip else "energy only", p.energy_basis, p.description]
            for p in profiles
        ]
        return [Section("", [Grid(["Profile", "Use", "Energy is", "Description"], rows, labels=4)])]
    return [
        Section(
            f"{profile.name}: {profile.description}",
            [
                Grid(
                    ["Key", "Value", "Basis", "Source"],
                    [
                        [
                            key,
                            str(f.value) if f.low is None else f"{f.low} to {f.value}",
                            f.basis,
                            f.source,
                        ]
                        for key, f in profile.figures()
                    ],
                    labels=4,
                )
            ],
        )
        for profile in profiles
    ]
