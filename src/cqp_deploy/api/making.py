"""The functions that make something. The first six pick stages of the flow in `flow/pipeline.py`."""

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from typing_extensions import Unpack

from cqp_deploy.backends.backend import BASELINE_FILE, Bundle, Format
from cqp_deploy.backends.bundle import find_bundle, open_bundle
from cqp_deploy.flow import publishing, subjects
from cqp_deploy.flow.deployment import ExportSettings, Subtract
from cqp_deploy.flow.pipeline import Flow
from cqp_deploy.flow.subjects import DataLike, ModelLike, PathLike, SampleCount
from cqp_deploy.flow.twins import export_twin
from cqp_deploy.hardware.costs.objective import Objective
from cqp_deploy.hardware.costs.power import checked_rate
from cqp_deploy.hardware.fit.check import ChipLimits
from cqp_deploy.hardware.loading import load_target, with_chips
from cqp_deploy.importers.options import ModelOptions, one_of
from cqp_deploy.ir.neurons.base import Surrogate
from cqp_deploy.passes.care import Care, Kept
from cqp_deploy.passes.prune.columns import prunable_columns
from cqp_deploy.passes.prune.plan import Method, PruningPlan, layer_choice
from cqp_deploy.passes.prune.prune import check_plan
from cqp_deploy.passes.prune.to_fit import float_fit
from cqp_deploy.reporting.chaining import carrying
from cqp_deploy.reporting.page import REPORT_HTML, load_report, render_page
from cqp_deploy.reporting.results import REPORT_JSON, Explained, Export, Pruning, Report, Training
from cqp_deploy.search.goal import Goal
from cqp_deploy.studies.jobs import Runner
from cqp_deploy.studies.paper_setup import FULL, QUICK, PaperSetup
from cqp_deploy.studies.reproduce import EXPERIMENTS, Reproduction, run_experiments
from cqp_deploy.studies.sweep import Sweep, claim_sweep, run_sweep
from cqp_deploy.support import ownership
from cqp_deploy.support.errors import InputError
from cqp_deploy.support.files import write_atomically
from cqp_deploy.support.progress import log
from cqp_deploy.training.architecture import Hidden, NeuronKind
from cqp_deploy.training.new_network import train_dense
from cqp_deploy.training.schedule import Recipe

DEFAULT_SPARSITY = 0.7


def run(
    model: ModelLike | None = None,
    *,
    data: DataLike = None,
    sparsity: float | None = None,
    method: Method = "cqp",
    layers: str | Sequence[str] = "first",
    epochs: int | None = None,
    target: PathLike = "loihi2",
    chips: int | None = None,
    out: PathLike = "out",
    recipe: Recipe = "tuned",
    max_fan_in: int | None = None,
    max_cores: int | None = None,
    subtract: Subtract = "auto",
    keep: Sequence[Kept] | Kept | None = None,
    headroom: float = 2.0,
    objective: Objective = "dynamic",
    stream: bool = False,
    rate: float | None = None,
    hidden: Hidden | None = None,
    neurons: NeuronKind | None = None,
    delays: int | None = None,
    lava_python: PathLike | None = None,
    samples: SampleCount = None,
    force: bool = False,
    **options: Unpack[ModelOptions],
) -> Report:
    """Prune, export and verify a model, and write a report. Without a model, it trains one."""
    subject = subjects.model_or_new(model, data, options)
    limits = ChipLimits(load_target(target, chips), max_cores, max_fan_in)
    export_settings = ExportSettings(
        limits,
        subtract=subtract,
        objective=objective,
        care=Care.of(keep, headroom),
        rate=checked_rate(rate),
    )
    if subject.is_new:
        _check_training_epochs(epochs)
    tuning = None if subject.is_new else epochs
    plan = PruningPlan(sparsity or 0.0, method, recipe, epochs=tuning, layers=layer_choice(layers))
    network, dataset = subject.open(recipe, hidden, neurons, stream, delays)
    if sparsity is None and dataset.labelled and not limits.is_set:
        plan = replace(plan, sparsity=DEFAULT_SPARSITY, at_most=recipe == "tuned")
    check_plan(plan, network, limits)
    limits.check_depth(network)
    destination = publishing.claim_folder("run", Path(out), lava_python, samples, force)
    if subject.is_new and not (plan.sparsity or limits.is_set):  # say so before a long training
        for violation in float_fit(network, limits).violations:
            log.warning("As it is, it will not fit. %s", violation)
    if recipe == "paper":  # it allows later stages no retraining, even if nothing is pruned
        network = network.remembering(recipe="paper")
    flow = Flow(subject, network, dataset, subject.settings(), Path(out))
    flow = flow.train(epochs, export_settings)
    return flow.prune(plan, limits, export_settings).publish(export_settings, destination)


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
    method: Method = "saliency",
    objective: Objective = "dynamic",
    stream: bool = False,
    rate: float | None = None,
    out: PathLike = "out",
    hidden: Hidden | None = None,
    neurons: NeuronKind | None = None,
    delays: int | None = None,
    lava_python: PathLike | None = None,
    samples: SampleCount = None,
    force: bool = False,
    **options: Unpack[ModelOptions],
) -> Report:
    """Find the least energy at a given accuracy. Run it again to resume.

    `max_drop` is in percentage points, and `time_budget` in seconds.
    """
    subject = subjects.model_or_new(model, data, options)
    goal = Goal(min_accuracy, max_drop, time_budget, spiking_output, method)
    limits = ChipLimits(load_target(target, chips), max_cores)
    export_settings = ExportSettings(limits, objective=objective, rate=checked_rate(rate))
    network, dataset = subject.open("tuned", hidden, neurons, stream, delays)
    goal.check_data(dataset)
    limits.check_depth(network)
    destination = publishing.claim_folder("optimize", Path(out), lava_python, samples, force)
    flow = Flow(subject, network, dataset, subject.settings(), Path(out))
    flow = flow.search(goal, export_settings, Path(out) / "cache")
    return flow.publish(export_settings, destination)


def train(
    *,
    data: DataLike = None,
    out: PathLike = "model.safetensors",
    hidden: Hidden | None = None,
    neurons: NeuronKind | None = None,
    delays: int | None = None,
    epochs: int | None = None,
    recipe: Recipe = "tuned",
    surrogate: Surrogate = "atan",
    force: bool = False,
    **options: Unpack[ModelOptions],
) -> Training:
    """Train a spiking network. It is the paper's, unless you give hidden layers such as 12c5,p2,128."""
    subject = subjects.new_network(data, options)
    settings = subject.settings(surrogate)
    _check_training_epochs(epochs)
    network, dataset = subject.open(recipe, hidden, neurons, delays=delays)
    ownership.claim(Path(out), ownership.MODEL, force)
    flow = Flow(subject, network, dataset, settings, Path(out).parent)
    return publishing.save_trained(flow.train(epochs).network, dataset, Path(out))


def _check_training_epochs(epochs: int | None) -> None:
    if epochs is not None and epochs < 1:
        raise InputError(f"--epochs is {epochs}.", "Use 1 or more.")


def prune(
    model: ModelLike | None = None,
    *,
    data: DataLike = None,
    sparsity: float | None = None,
    out: PathLike = "pruned.safetensors",
    method: Method = "cqp",
    layers: str | Sequence[str] = "first",
    recipe: Recipe = "tuned",
    max_fan_in: int | None = None,
    max_cores: int | None = None,
    target: PathLike = "loihi2",
    chips: int | None = None,
    alpha: float = 1.0,
    tau: float | None = None,
    qp_lambda: float | None = None,
    one_shot: bool = False,
    zombie_guard: bool = True,
    surrogate: Surrogate = "atan",
    epochs: int | None = None,
    hidden: Hidden | None = None,
    force: bool = False,
    **options: Unpack[ModelOptions],
) -> Pruning:
    """Remove a share of a model's inputs or weights, or as many as a limit needs.

    Without a model, it takes the last one made in this folder or in out/. If there is none for this
    data, it trains one.
    """
    limits = ChipLimits(load_target(target, chips), max_cores, max_fan_in)
    share = (0.0 if limits.is_set else DEFAULT_SPARSITY) if sparsity is None else sparsity
    plan = PruningPlan(share, method, recipe, alpha, tau, qp_lambda, one_shot, zombie_guard, epochs)
    plan = replace(plan, layers=layer_choice(layers))
    subject = subjects.model_to_prune(model, data, options, hidden is not None or recipe == "paper")
    settings = subject.settings(surrogate)
    network, dataset = subject.open(recipe, hidden)
    check_plan(plan, network, limits)
    limits.check_depth(network)
    ownership.claim(Path(out), ownership.MODEL, force)
    rescue_folder = Path(out).parent if subject.is_new else None
    flow = Flow(subject, network, dataset, settings, rescue_folder)
    aim = ExportSettings(limits) if max_cores else None  # cores are counted as Lava wires them
    pruned = flow.train().prune(plan, limits, aim).pruned
    assert pruned
    return publishing.save_pruned(pruned, dataset, limits, Path(out))


def export(
    model: ModelLike | None = None,
    *,
    target: PathLike = "loihi2",
    chips: int | None = None,
    data: DataLike = None,
    format: Format = "lava",
    out: PathLike = "bundle",
    subtract: Subtract = "auto",
    keep: Sequence[Kept] | Kept | None = None,
    headroom: float = 2.0,
    objective: Objective = "dynamic",
    stream: bool = False,
    rate: float | None = None,
    max_cores: int | None = None,
    force: bool = False,
    **options: Unpack[ModelOptions],
) -> Export:
    """Quantise a model, and write a bundle. Steps that barely change the answer are dropped.

    C is also written from a bundle or the folder of a run, and then has the very same integers.
    """
    limits = ChipLimits(load_target(target, chips), max_cores)
    care = Care.of(keep, headroom)
    export_settings = ExportSettings(
        limits, format, subtract, objective, care, stream, checked_rate(rate)
    )
    if export_settings.backend.takes_bundles and subjects.named_bundle(model, options):
        subject = subjects.model_or_bundle(model, data, options)
        return export_twin(subject, export_settings, Path(out), force)
    subject = subjects.model_or_latest(model, data, options)
    network, dataset = subject.open(stream=stream)
    flow = Flow(subject, network, dataset, subject.settings())
    return flow.export(export_settings, Path(out), force)


def explain(
    model: ModelLike | None = None,
    *,
    target: PathLike = "loihi2",
    chips: int | None = None,
    data: DataLike = None,
    format: Format = "lava",
    subtract: Subtract = "auto",
    keep: Sequence[Kept] | Kept | None = None,
    headroom: float = 2.0,
    max_cores: int | None = None,
    **options: Unpack[ModelOptions],
) -> Explained:
    """Say where an export loses accuracy, and what mends it."""
    chosen = load_target(target, chips)
    if bundle := _unpruned_bundle(model):  # it gives what the flags leave at their defaults
        model = bundle.folder / BASELINE_FILE
        format = bundle.manifest.format if format == ExportSettings.form else format
        chosen = with_chips(bundle.manifest.target, chips) if target == "loihi2" else chosen
    care = Care.of(keep, headroom)
    export_settings = ExportSettings(ChipLimits(chosen, max_cores), format, subtract, care=care)
    subject = subjects.model_or_latest(model, data, options)
    network, dataset = subject.open(stream=None)
    if network.unpruned:  # an earlier export may have changed it, and those changes are in question
        network = network.baseline
    return Flow(subject, network, dataset, subject.settings()).explain(export_settings)


def _unpruned_bundle(model: ModelLike | None) -> Bundle | None:
    """A bundle holds its original, but not the float form of a network that was pruned."""
    if not isinstance(model, str | os.PathLike) or find_bundle(Path(model)) != Path(model):
        return None
    if not (bundle := open_bundle(Path(model))).chip.unpruned:
        raise InputError(
            f"{model} is a bundle, and does not hold the float network that it was rounded from.",
            "Pass the model that it was exported from, or the folder that `run` wrote.",
        )
    return bundle


def report(
    folder: PathLike | None = None, *, out: PathLike | None = None, force: bool = False
) -> Report:
    """Show the report of `run` or `optimize` again, and rebuild its page."""
    place = subjects.latest_report() if folder is None else Path(folder)
    source = place if place.is_file() else place / REPORT_JSON
    found = subjects.with_checked_bundle(load_report(source), source.with_name("bundle"))
    page = source.with_name(REPORT_HTML) if out is None else Path(out)
    ownership.claim(page, ownership.PAGE, force)
    write_atomically(page, render_page(found))
    log.info("Wrote %s", page)
    return carrying(found, source.with_name(subjects.DEPLOYED), None, source.with_name("bundle"))


def sweep(
    model: ModelLike | None = None,
    *,
    data: DataLike = None,
    methods: Sequence[Method] = ("cqp", "magnitude", "random"),
    sparsities: Sequence[float] = (0.0, 0.5, 0.7, 0.9),
    seeds: Sequence[int] = (0, 1, 2),
    layers: str | Sequence[str] = "first",
    out: PathLike = "sweep",
    recipe: Recipe = "tuned",
    alpha: float = 1.0,
    tau: float | None = None,
    epochs: int | None = None,
    surrogate: Surrogate = "atan",
    hidden: Hidden | None = None,
    neurons: NeuronKind | None = None,
    delays: int | None = None,
    target: PathLike = "loihi2",
    jobs: int | None = None,
    scheduler: str | None = None,
    force: bool = False,
    **options: Unpack[ModelOptions],
) -> Sweep:
    """Compare pruning methods over sparsities and seeds. Run it again to resume."""
    subject = subjects.model_or_new(model, data, options)
    settings = subject.settings(surrogate)
    seeds = [settings.seed] if "seed" in options else seeds
    if not (methods and sparsities and seeds):
        raise InputError("The sweep has no cells.", "Give at least one method, sparsity and seed.")
    chosen = layer_choice(layers)
    plans = [
        PruningPlan(float(sparsity), method, recipe, alpha, tau, epochs=epochs, layers=chosen)
        for method in dict.fromkeys(methods)
        for sparsity in sorted(set(sparsities))
    ]
    seeded_settings = [replace(settings, seed=seed) for seed in dict.fromkeys(seeds)]
    profile = load_target(target)
    network, dataset = subject.open(recipe, hidden, neurons, delays=delays)
    prunable_columns(network, chosen)  # a wrong name is refused before any training
    if not dataset.labelled or dataset.continuous:
        raise InputError("A sweep needs training data with class labels.", "Pass it as --data.")
    claim_sweep(Path(out), force)
    subject.announce(dataset)
    with Runner(Path(out) / "cache", jobs, scheduler) as runner:
        networks = [network] * len(seeded_settings)
        if subject.is_new:
            training = []
            for each in seeded_settings:
                seeded = subjects.new_network(dataset, {**options, "seed": each.seed})
                untrained, _ = seeded.open(recipe, hidden, neurons, delays=delays)
                training.append((untrained, each, None))
            networks = runner.run(train_dense, dataset, training, "Training")
        by_settings = dict(zip(seeded_settings, networks, strict=True))
        return run_sweep(by_settings, dataset, plans, profile, runner, Path(out))


def reproduce(
    *names: str,
    quick: bool = False,
    data: PathLike | None = None,
    out: PathLike = "reproduction",
    jobs: int | None = None,
    scheduler: str | None = None,
    force: bool = False,
) -> Reproduction:
    """Repeat the paper's experiments. Their data is a folder that holds mnist and fashion-mnist."""
    chosen = [one_of(name, tuple(EXPERIMENTS), "experiment") for name in names or EXPERIMENTS]
    if data is not None and not Path(data).is_dir():
        raise InputError(
            f"{data} is not a folder.", "Pass the one that holds mnist/ and fashion-mnist/."
        )
    for name in chosen:
        others = [Path(out) / f"{name}.md", *Path(out).glob(f"{name}-[0-9]*.png")]
        ownership.claim(Path(out) / f"{name}.json", ownership.EXPERIMENT, force, others)
    with Runner(Path(out) / "cache", jobs, scheduler) as runner:
        setup = PaperSetup(runner, QUICK if quick else FULL, None if data is None else Path(data))
        return run_experiments(chosen, setup, Path(out))
