"""Write a deployment's folder: its bundle, verified and priced, with the model and the report."""

import platform
from contextlib import ExitStack
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path

from cqp_deploy.backends.bundle import Bundle, check_replaceable, replacing, write_bundle
from cqp_deploy.backends.lava.verify.verify import verify_bundle
from cqp_deploy.data.dataset import Dataset
from cqp_deploy.flow.deployment import Deployment
from cqp_deploy.flow.rescue import RESCUED
from cqp_deploy.flow.verdict import review_of
from cqp_deploy.hardware.costs.energy import estimate_energy
from cqp_deploy.hardware.loading import COMPARED, load_profile
from cqp_deploy.hardware.profile import Profile
from cqp_deploy.ir.storage import network_bytes
from cqp_deploy.passes.prune.prune import input_map
from cqp_deploy.reporting.chaining import Made, carrying
from cqp_deploy.reporting.page import (
    FRONTIER_CSV,
    FRONTIER_PNG,
    REPORT_HTML,
    report_files,
)
from cqp_deploy.reporting.results import REPORT_JSON, Provenance, PruningChoice, Report, Stage
from cqp_deploy.search.outcome import Optimization
from cqp_deploy.simulation.scoring import Scored
from cqp_deploy.support import ownership
from cqp_deploy.support.files import atomic_file
from cqp_deploy.support.ownership import claim, is_ours
from cqp_deploy.support.progress import log
from cqp_deploy.support.version import __version__
from cqp_deploy.training.schedule import TrainingSettings

DEPLOYED = "deployed.safetensors"


@dataclass(frozen=True)
class Output:
    """`model` names what the command started from. Lava runs `samples` test samples, or else all."""

    folder: Path
    python: Path
    command: str
    model: str
    samples: int | None


def claim_folder(folder: Path, searches: bool, force: bool) -> None:
    check_replaceable(folder / "bundle", force)
    claim(folder / REPORT_JSON, ownership.REPORT, force)
    claim(folder / REPORT_HTML, ownership.PAGE, force)
    claim(folder / DEPLOYED, ownership.MODEL, force)
    if searches:
        claim(folder / FRONTIER_CSV, ownership.FRONTIER, force, [folder / FRONTIER_PNG])


def all_profiles(target: Profile) -> list[Profile]:
    return [target, *(load_profile(name) for name in COMPARED if name != target.name)]


def publish(
    deployment: Deployment,
    earlier: list[Stage],
    data: Dataset,
    output: Output,
    settings: TrainingSettings,
    outcome: Optimization | PruningChoice | None,
) -> Report:
    """Nothing takes its place in the folder until all of it is written."""
    with ExitStack() as pending:
        staged = pending.enter_context(replacing(output.folder / "bundle"))
        bundle = write_bundle(
            staged,
            deployment.network,
            deployment.chip,
            deployment.placement,
            "lava",
            settings.seed,
            data.train.inputs,
        )
        report = _report(bundle, deployment, earlier, data, output, settings, outcome)
        files = report_files(report) | {DEPLOYED: network_bytes(deployment.network)}
        for name, content in files.items():
            pending.enter_context(atomic_file(output.folder / name)).write_bytes(content)
    _remove_stale(output.folder, report)
    return carrying(report, Made.of(deployment.network, data, output.folder / "bundle"))


def _remove_stale(folder: Path, report: Report) -> None:
    """What an earlier run left here would pass for this one's."""
    stale = [RESCUED] if is_ours(folder / RESCUED, ownership.MODEL) else []
    if not report.optimization and is_ours(folder / FRONTIER_CSV, ownership.FRONTIER):
        stale += [FRONTIER_CSV, FRONTIER_PNG]
    for name in stale:
        (folder / name).unlink(missing_ok=True)


def _report(
    bundle: Bundle,
    deployment: Deployment,
    earlier: list[Stage],
    data: Dataset,
    output: Output,
    settings: TrainingSettings,
    outcome: Optimization | PruningChoice | None,
) -> Report:
    target, verified = bundle.manifest.target, data.test.spread(output.samples)
    optimization = outcome if isinstance(outcome, Optimization) else None
    log.info("Verifying %s samples in Lava", f"{len(verified):,}")
    verification, rasters = verify_bundle(bundle, verified, output.python)
    energy = estimate_energy(
        bundle.chip, bundle.baseline, verified, all_profiles(target), bundle.manifest.sparse
    )
    scores = verification.model_dump(include=set(Scored.model_fields))
    in_lava = deployment.stages[-1].model_copy(update={"name": "lava", **scores})
    reviewed = review_of(deployment, earlier, data)
    missed = optimization and (
        not optimization.goal_met or optimization.misses_on_test(deployment.stages[-1].score)
    )
    versions = {"cqp-deploy": __version__, "python": platform.python_version()}
    return Report(
        passed=verification.passed and reviewed.passed and not missed,
        fidelity=reviewed.fidelity,
        warnings=reviewed.warnings,
        stages=[*earlier, *deployment.stages, in_lava],
        fit=deployment.fit,
        verify=verification,
        energy=energy,
        energy_reduction=energy.profiles[target.name].reduction,
        truncation=deployment.truncation,
        quantization=deployment.quantization,
        optimization=optimization,
        pruning=outcome if isinstance(outcome, PruningChoice) else None,
        class_names=data.class_names,
        spreading=deployment.spreading,
        inputs=input_map(deployment.network, data.train, settings),
        rasters=rasters,
        notes=reviewed.among(bundle.chip.history.notes),
        provenance=Provenance(
            command=output.command,
            model=output.model,
            test_samples=len(data.test),
            seed=settings.seed,
            data=data.description,
            versions=versions | {name: version(name) for name in ("torch", "numpy", "numba")},
            sha256=bundle.manifest.sha256,
        ),
    )
