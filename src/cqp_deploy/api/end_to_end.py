"""From a model, or from data alone, to a verified bundle and its report."""

import time
from dataclasses import replace
from pathlib import Path

from typing_extensions import Unpack

from cqp_deploy.api import arguments, subjects
from cqp_deploy.api.arguments import DataLike, Hidden, ModelLike, PathLike, SampleCount
from cqp_deploy.backends.lava.verify.environment import lava_python as find_lava
from cqp_deploy.flow.deployment import ExportSettings, Subtract
from cqp_deploy.flow.latest import latest_report
from cqp_deploy.flow.pipeline import optimize_pipeline, run_pipeline
from cqp_deploy.flow.publishing import DEPLOYED, Output, claim_folder
from cqp_deploy.hardware.chip_limits import ChipLimits
from cqp_deploy.hardware.costs.objective import Objective
from cqp_deploy.hardware.loading import load_target
from cqp_deploy.importers.options import ModelOptions
from cqp_deploy.passes.prune.plan import PruningPlan
from cqp_deploy.passes.prune.to_fit import float_fit
from cqp_deploy.reporting.chaining import Made, carrying
from cqp_deploy.reporting.page import REPORT_HTML, load_report, render_page
from cqp_deploy.reporting.results import REPORT_JSON, Report
from cqp_deploy.search.goal import Goal
from cqp_deploy.support import ownership
from cqp_deploy.support.files import write_atomically
from cqp_deploy.support.progress import log
from cqp_deploy.training.architecture import NeuronKind
from cqp_deploy.training.schedule import Recipe


def run(
    model: ModelLike | None = None,
    *,
    data: DataLike = None,
    sparsity: float | None = None,
    target: PathLike = "loihi2",
    chips: int | None = None,
    out: PathLike = "out",
    recipe: Recipe = "tuned",
    max_fan_in: int | None = None,
    max_cores: int | None = None,
    subtract: Subtract = "auto",
    objective: Objective = "dynamic",
    hidden: Hidden | None = None,
    neurons: NeuronKind | None = None,
    lava_python: PathLike | None = None,
    samples: SampleCount = None,
    force: bool = False,
    **options: Unpack[ModelOptions],
) -> Report:
    """Every stage: train or import, prune, truncate, quantise, export, verify, count energy."""
    given, settings = arguments.checked(options)
    limits = ChipLimits(load_target(target, chips), max_cores, max_fan_in)
    export_settings = ExportSettings(limits, subtract=subtract, objective=objective)
    plan = PruningPlan(sparsity or 0.0, recipe=recipe)
    subject = subjects.model_or_new(model, data, given)
    network, dataset = subjects.open_any(subject, given, recipe, hidden, neurons)
    if sparsity is None and dataset.labelled and not limits.is_set:
        plan = replace(plan, sparsity=arguments.DEFAULT_SPARSITY, at_most=recipe == "tuned")
    limits.check_depth(network)
    output = _output("run", subject, out, lava_python, samples, force)
    subject.announce(dataset)
    if subject.is_new:
        if not (plan.sparsity or limits.is_set):  # said now, since training may take long
            for violation in float_fit(network, limits).violations:
                log.warning("As it is, it will not fit. %s", violation)
        network = arguments.trained(network, dataset, settings, output.folder)
    return run_pipeline(network, dataset, plan, export_settings, output, settings)


def optimize(
    model: ModelLike | None = None,
    *,
    data: DataLike = None,
    min_accuracy: float | None = None,
    max_drop: float | None = None,
    target: PathLike = "loihi2",
    chips: int | None = None,
    max_cores: int | None = None,
    time_budget: float | None = None,
    spiking_output: bool = False,
    objective: Objective = "dynamic",
    out: PathLike = "out",
    hidden: Hidden | None = None,
    neurons: NeuronKind | None = None,
    lava_python: PathLike | None = None,
    samples: SampleCount = None,
    force: bool = False,
    **options: Unpack[ModelOptions],
) -> Report:
    """Find the least energy at an accuracy. `max_drop` is in points, and `time_budget` in seconds."""
    given, settings = arguments.checked(options)
    goal = Goal(min_accuracy, max_drop, time_budget, spiking_output)
    limits = ChipLimits(load_target(target, chips), max_cores)
    export_settings = ExportSettings(limits, objective=objective)
    subject = subjects.model_or_new(model, data, given)
    network, dataset = subjects.open_any(subject, given, "tuned", hidden, neurons)
    goal.check_data(dataset)
    limits.check_depth(network)
    output = _output("optimize", subject, out, lava_python, samples, force)
    subject.announce(dataset)
    goal = replace(goal, started=time.monotonic())  # downloads and set-up are not the search's time
    return optimize_pipeline(
        network, subject.is_new, dataset, goal, export_settings, output, settings
    )


def report(
    folder: PathLike | None = None, *, out: PathLike | None = None, force: bool = False
) -> Report:
    """Rebuild the HTML page from the report.json that `run` or `optimize` wrote."""
    place = latest_report() if folder is None else Path(folder)
    source = place if place.is_file() else place / REPORT_JSON
    found, page = load_report(source), source.with_name(REPORT_HTML) if out is None else Path(out)
    ownership.claim(page, ownership.PAGE, force)
    write_atomically(page, render_page(found))
    log.info("Wrote %s", page)
    return carrying(found, Made.of(source.with_name(DEPLOYED), None, source.with_name("bundle")))


def _output(
    function: str,
    subject: subjects.Subject,
    out: PathLike,
    lava_python: PathLike | None,
    samples: SampleCount,
    force: bool,
) -> Output:
    """Fail now, rather than after the training, if the result cannot be written or verified."""
    count = arguments.sample_count(samples)
    python = find_lava(None if lava_python is None else Path(lava_python))
    claim_folder(Path(out), function == "optimize", force)
    command = arguments.command_line.get() or f"cqp_deploy.{function}(), from Python"
    return Output(Path(out), python, command, subject.name, count)
