"""Compare pruning methods: on your own network, or as the paper does."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from cqp_deploy.support.errors import InputError

if TYPE_CHECKING:
    from collections.abc import Sequence

    from typing_extensions import Unpack

    from cqp_deploy.flow.subjects import DataLike, ModelLike, PathLike
    from cqp_deploy.importers.options import ModelOptions
    from cqp_deploy.ir.neurons.base import Surrogate
    from cqp_deploy.passes.prune.plan import Method
    from cqp_deploy.studies.reproduce import Reproduction
    from cqp_deploy.studies.sweep import Sweep
    from cqp_deploy.training.architecture import Hidden
    from cqp_deploy.training.schedule import Recipe


def sweep(
    model: ModelLike | None = None,
    *,
    data: DataLike = None,
    methods: Sequence[Method] = ("cqp", "magnitude", "random"),
    sparsities: Sequence[float] = (0.0, 0.5, 0.7, 0.9),
    seeds: Sequence[int] = (0, 1, 2),
    out: PathLike = "sweep",
    recipe: Recipe = "tuned",
    alpha: float = 1.0,
    tau: float | None = None,
    epochs: int | None = None,
    surrogate: Surrogate = "atan",
    hidden: Hidden | None = None,
    target: PathLike = "loihi2",
    jobs: int | None = None,
    scheduler: str | None = None,
    force: bool = False,
    **options: Unpack[ModelOptions],
) -> Sweep:
    """Prune by each method to each sparsity under each seed. Finished cells are kept in `out`."""
    from cqp_deploy.flow import subjects
    from cqp_deploy.hardware.loading import load_target
    from cqp_deploy.passes.prune.plan import PruningPlan
    from cqp_deploy.studies.jobs import Runner
    from cqp_deploy.studies.measurements import training_job
    from cqp_deploy.studies.sweep import run_sweep
    from cqp_deploy.support import ownership

    subject = subjects.model_or_new(model, data, options)
    settings = subject.settings(surrogate)
    seeds = [settings.seed] if "seed" in options else seeds
    if not (methods and sparsities and seeds):
        raise InputError("The sweep has no cells.", "Give at least one method, sparsity and seed.")
    plans = [
        PruningPlan(float(sparsity), method, recipe, alpha, tau, epochs=epochs)
        for method in dict.fromkeys(methods)
        for sparsity in sorted(set(sparsities))
    ]
    seeded_settings = [replace(settings, seed=seed) for seed in dict.fromkeys(seeds)]
    profile = load_target(target)
    network, dataset = subject.open(recipe, hidden)
    if not dataset.labelled or dataset.continuous:
        raise InputError("A sweep needs training data with class labels.", "Pass it as --data.")
    plots = Path(out).glob("accuracy-*.png")
    ownership.claim(Path(out) / "sweep.json", ownership.SWEEP, force, plots)
    ownership.claim(Path(out) / "sweep.csv", ownership.SWEEP_TABLE, force)
    subject.announce(dataset)
    with Runner(Path(out) / "cache", jobs, scheduler) as runner:
        networks = [network] * len(seeded_settings)
        if subject.is_new:
            training = []
            for each in seeded_settings:
                seeded = subjects.new_network(dataset, {**options, "seed": each.seed})
                untrained, _ = seeded.open(recipe, hidden)
                training.append((untrained, each, None))
            networks = runner.run(training_job, dataset, training, "Training")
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
    """Run the paper's experiments; by default, all. `data` holds the folders mnist and fashion-mnist."""
    from cqp_deploy.importers.options import one_of
    from cqp_deploy.studies.jobs import Runner
    from cqp_deploy.studies.paper_setup import FULL, QUICK, PaperSetup
    from cqp_deploy.studies.reproduce import EXPERIMENTS, run_experiments
    from cqp_deploy.support import ownership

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
