"""The sections that describe a network on its way to the chip, and its check in Lava."""

from collections.abc import Sequence

from cqp_deploy.backends.lava.verify.verify import Verification
from cqp_deploy.hardware.fit.check import Edge, Fit
from cqp_deploy.ir.geometry import shape_text
from cqp_deploy.passes.quantize.audit import Quantization
from cqp_deploy.passes.truncate import Truncation
from cqp_deploy.reporting.document import Fact, Grid, Section, count, percent, plural
from cqp_deploy.reporting.results import Stage
from cqp_deploy.reporting.review_views import score_title, scores_text

_MOST_CORES_LISTED = 256
_ALWAYS_LISTED = ("neurons", "synapse_words", "input_axons", "output_axons")


def stages_section(stages: list[Stage]) -> Section:
    rows = [
        [s.name, scores_text(s), *map(count, (s.inputs, s.neurons, s.synapses, s.steps))]
        for s in stages
    ]
    columns = ["Stage", score_title(stages[0]), "Inputs", "Neurons", "Synapses", "Steps"]
    return Section("Stages", [Grid(columns, rows)])


def time_sentence(cut: Truncation, padding_share: float | None = None) -> str:
    guard = (
        ""
        if cut.guarded_steps == cut.kl_steps
        else f", {cut.guarded_steps} after the accuracy guard"
    )
    padding = "no padding"
    if cut.padding_steps:
        cost = f"{cut.padding_steps / cut.period:.0%} of the neuron updates"
        cost += "" if padding_share is None else f" and {padding_share:.1%} of the dynamic energy"
        padding = f"{plural(cut.padding_steps, 'step')} of padding: {cost}"
    return (
        f"The KL rule gives T* = {cut.kl_steps} of {plural(cut.original_steps, 'step')}{guard}. "
        f"Deployed: {plural(cut.steps, 'step')} in a period of {cut.period}, with {padding}."
    )


def quantization_section(found: Quantization) -> Section:
    columns = [
        "Layer",
        "Scale",
        "Exponent",
        "Sparsity",
        "Clipped",
        "Zeroed",
        "Overflows",
        "Saturated",
    ]
    rows = [
        [
            layer.name,
            count(layer.scale),
            str(layer.exponent),
            percent(layer.sparsity, 1),
            count(layer.clipped),
            count(layer.zeroed),
            count(layer.accumulator_overflows + layer.current_overflows),
            count(layer.voltage_saturations),
        ]
        for layer in found.layers
    ]
    tuned = " The weights were tuned through the chip's arithmetic." if found.fine_tuned else ""
    summary = (
        f"On {plural(found.samples, 'sample')}, float and integer agree on "
        f"{found.agreement.decisions:.1%} of decisions and {found.agreement.spikes:.1%} of spikes.{tuned}"
    )
    return Section("Quantisation", [Grid(columns, rows), summary])


def fit_fact(fit: Fit) -> Fact:
    cores = f"{fit.cores} of {plural(fit.cores_available, 'core')}"
    cores += f", and {plural(fit.adapters, 'adapter')}" if fit.adapters else ""
    verdict = "fits" if fit.fits else "does not fit"
    return Fact("Fit", f"{verdict} on {fit.target}: {cores} ({fit.basis})", fit.fits)


def graph_section(fit: Fit) -> list[Section]:
    """Empty for a report of format 1, which has no graph."""
    names = [layer.name for layer in fit.layers]
    rows = [
        [layer.name, shape_text(layer.shape), edges_text(layer.incoming, names), str(layer.cores)]
        for layer in fit.layers
    ]
    grid = Grid(["Layer", "Shape", "Fed by", "Cores"], rows, labels=3)
    return [Section("Network", [grid])] if rows else []


def edges_text(edges: Sequence[Edge], names: Sequence[str]) -> str:
    def described(edge: Edge) -> str:
        delay = f", delay {edge.delay}" if edge.delay else ""
        return f"{'input' if edge.source < 0 else names[edge.source]}: {edge.pattern}{delay}"

    return "\n".join(map(described, edges))


def cores_section(fit: Fit, shares: Sequence[float] | None = None) -> Section:
    """`shares` are those of a step's time for which each core is busy."""
    shown = [resource for resource in fit.limits if resource in _ALWAYS_LISTED]
    columns = ["Core", "Layer", "As", "Binding", *(r.replace("_", " ").capitalize() for r in shown)]
    columns += ["Busy"] if shares else []
    rows = [
        [
            str(core.core),
            core.layer,
            f"{core.connection} {shape_text(core.tile)}" if core.tile else core.connection,
            f"{core.binding.replace('_', ' ')} {core.used[core.binding] / fit.limits[core.binding]:.0%}",
            *(f"{core.used[resource]}/{fit.limits[resource]}" for resource in shown),
            *([percent(shares[core.core], 0)] if shares else []),
        ]
        for core in fit.core_use[:_MOST_CORES_LISTED]
    ]
    section = Section("Cores", [Grid(columns, rows, labels=4)])
    if len(fit.core_use) > len(rows):
        section.parts.append(f"The JSON form lists all {len(fit.core_use):,} cores.")
    return section


def spikes_fact(found: Verification) -> Fact:
    state = "equal to" if found.is_exact else "NOT shown equal to"
    text = (
        f"{state} PyTorch's in {found.backend}: {found.mismatches:,} of "
        f"{found.values_compared:,} values differ, on {plural(found.samples, 'sample')}"
    )
    return Fact("Spikes", text, found.is_exact)


def drift_facts(found: Verification) -> list[Fact]:
    if not (drift := found.drift):
        return []
    text = (
        f"Lava drops the low bits of each sigma-delta spike. That moves the output by "
        f"{drift.first_step:.2g} on the first frame and {drift.last_step:.2g} on frame {drift.steps}, "
        f"in a range of {drift.output_range:.2g}. Whether a chip drops them too is not public"
    )
    return [Fact("Drift", text)]


def accuracy_fact(found: Verification) -> Fact:
    if found.r2 is not None:
        return Fact("Score", f"{scores_text(found)}, from Lava's output")
    if found.accuracy is None:
        return Fact("Accuracy", "unknown: the input has no labels")
    return Fact("Accuracy", f"{percent(found.accuracy)}, from Lava's spikes")


def verification_details(found: Verification) -> list[Fact]:
    synops = f"{found.synops_torch:,} in PyTorch, {found.synops_lava:,} in Lava"
    facts = [Fact("Synaptic operations", synops, found.synops_torch == found.synops_lava)]
    if first := found.first_mismatch:
        place = f"sample {first.sample}, layer '{first.layer}', neuron {first.neuron}, step {first.step}"
        facts.append(
            Fact("First mismatch", f"{place}: PyTorch {first.torch}, Lava {first.lava}", False)
        )
    if found.weights_differing:
        facts.append(
            Fact("Weights", f"{found.weights_differing:,} in Lava differ from ours", False)
        )
    if found.changed_files:
        facts.append(Fact("Changed since export", ", ".join(found.changed_files), False))
    if found.overflows:
        facts.append(
            Fact("Overflows", f"{found.overflows:,}: on these, a chip may differ from Lava")
        )
    if found.leaked_spikes:
        text = f"{found.leaked_spikes:,} reached the sample after their own"
        remedy = (
            "" if found.passed else ". Export again with data that drives the network this hard"
        )
        facts.append(Fact("Leaked spikes", text + remedy, None if found.passed else False))
    return facts
