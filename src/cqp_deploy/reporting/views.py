"""Each command's result as sections."""

from collections.abc import Iterator
from functools import singledispatch

import numpy as np

from cqp_deploy.backends.lava.verify.verify import Verification
from cqp_deploy.hardware.costs.energy import EnergyReport
from cqp_deploy.hardware.fit.check import Fit
from cqp_deploy.hardware.profile import Profile
from cqp_deploy.ir.geometry import shape_text
from cqp_deploy.reporting import energy_views, stage_views
from cqp_deploy.reporting.document import Fact, Grid, Section, count, notes_section, percent, plural
from cqp_deploy.reporting.report_views import terminal_report
from cqp_deploy.reporting.results import (
    Diagnosis,
    Evaluation,
    Export,
    Inspection,
    Prediction,
    Pruning,
    Report,
    Training,
)
from cqp_deploy.reporting.review_views import (
    fidelity_fact,
    other_notes,
    result_fact,
    rounding_facts,
    score_title,
    scores_text,
    warning_facts,
)
from cqp_deploy.support.text import printable

_FEW_CORES = 16


@singledispatch
def sections(result: object) -> list[Section]:
    raise TypeError(f"no view for {type(result)}")


def prediction_lines(result: Prediction) -> Iterator[str]:
    """One a sample: its name if it has one, then its label or its values, with tabs between."""
    for number, answer in enumerate(result.predictions):
        values = (
            [f"{value:.7g}" for value in np.ravel(answer)]
            if isinstance(answer, list | float)
            else [answer]
        )
        cells = (*result.names[number : number + 1], *values)
        yield "\t".join(printable(str(cell)).replace("\n", " ") for cell in cells)


@sections.register
def _prediction(result: Prediction) -> list[Section]:
    warned = [Section("", [warning_facts(result.warnings)])] if result.warnings else []
    return [*other_notes(result.notes, result.warnings), *warned]


@sections.register
def _report(report: Report) -> list[Section]:
    return terminal_report(report, None)


@sections.register
def _evaluation(result: Evaluation) -> list[Section]:
    facts = [
        Fact(score_title(result), f"{scores_text(result)} on {plural(result.samples, 'sample')}")
    ]
    if isinstance(result, Training):
        facts += [Fact("Validation", percent(result.validation_accuracy))] * (result.r2 is None)
        facts.append(Fact("Model", str(result.model)))
    facts += warning_facts(result.warnings)
    return [*other_notes(result.notes, result.warnings), Section("", [facts])]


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
    return [*other_notes(result.notes, result.warnings), Section("", [facts])]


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
        stage_views.stages_section(result.stages).only_from("usual"),
        stage_views.quantization_section(result.quantization).only_from("verbose"),
        *other_notes(result.notes, result.warnings),
        Section("Verdict", [[*facts, result_fact(result.passed, result.warnings)]]),
    ]


@sections.register
def _fit(fit: Fit) -> list[Section]:
    violations = [Fact("Violation", str(violation), False) for violation in fit.violations]
    return [
        *(graph.only_from("usual") for graph in stage_views.graph_section(fit)),
        stage_views.cores_section(fit).only_from("usual" if fit.cores <= _FEW_CORES else "verbose"),
        *notes_section(fit.notes),
        Section("", [[*violations, stage_views.fit_fact(fit)]]),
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
    return [*other_notes(found.notes, found.warnings), Section("", [facts])]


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
