"""Write a deployment's folder: its bundle, verified and priced, with the model and the report."""

import platform
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path

from cqp_deploy.backends.bundle import ALL_FILES, MANIFEST, Bundle, write_bundle
from cqp_deploy.backends.lava.verify.environment import lava_python
from cqp_deploy.backends.lava.verify.verify import verify_bundle
from cqp_deploy.data.dataset import Dataset
from cqp_deploy.flow.deployment import Deployment
from cqp_deploy.flow.verdict import review_of
from cqp_deploy.hardware.costs.energy import estimate_energy
from cqp_deploy.hardware.loading import COMPARED, load_profile
from cqp_deploy.hardware.profile import Profile
from cqp_deploy.ir.network import Network
from cqp_deploy.ir.storage import network_bytes, save_network
from cqp_deploy.passes.prune.prune import input_map
from cqp_deploy.reporting.page import REPORT_JSON, report_files
from cqp_deploy.reporting.results import Provenance, Report, Stage
from cqp_deploy.search.outcome import Optimization
from cqp_deploy.simulation.scoring import Scored
from cqp_deploy.support.errors import CqpError
from cqp_deploy.support.files import atomic_file, atomic_folder, check_replaceable, check_writable
from cqp_deploy.support.progress import log
from cqp_deploy.support.version import __version__
from cqp_deploy.training.schedule import TrainingSettings

_MODEL, _RESCUED = "deployed.safetensors", "unfinished.safetensors"


@dataclass(frozen=True)
class Output:
    folder: Path
    python: Path
    command: str

    @classmethod
    def prepared(cls, folder: Path, python: Path | None, command: str) -> "Output":
        """Fail now, rather than after the training, if the result cannot be written or verified."""
        check_replaceable(folder / "bundle", MANIFEST)
        found = lava_python(python)
        check_writable(folder / REPORT_JSON)
        return cls(folder, found, command)


def all_profiles(target: Profile) -> list[Profile]:
    return [target, *(load_profile(name) for name in COMPARED if name != target.name)]


@contextmanager
def rescuing(network: Network, output: Output) -> Iterator[None]:
    """If the block fails, keep what was trained for it."""
    try:
        yield
    except CqpError:
        if network.history.trained:
            with suppress(CqpError):
                save_network(network, output.folder / _RESCUED)
                log.warning("The network so far is kept in %s", output.folder / _RESCUED)
        raise


def publish(
    deployment: Deployment,
    earlier: list[Stage],
    data: Dataset,
    output: Output,
    settings: TrainingSettings,
    optimization: Optimization | None = None,
) -> Report:
    """Nothing takes its place in the folder until all of it is written."""
    with ExitStack() as pending:
        staged = pending.enter_context(atomic_folder(output.folder / "bundle", ALL_FILES))
        bundle = write_bundle(
            staged,
            deployment.network,
            deployment.chip,
            deployment.placement,
            "lava",
            settings.seed,
            data.train.inputs,
        )
        report = _report(bundle, deployment, earlier, data, output, settings, optimization)
        files = report_files(report) | {_MODEL: network_bytes(deployment.network)}
        for name, content in files.items():
            pending.enter_context(atomic_file(output.folder / name)).write_bytes(content)
    return report


def _report(
    bundle: Bundle,
    deployment: Deployment,
    earlier: list[Stage],
    data: Dataset,
    output: Output,
    settings: TrainingSettings,
    optimization: Optimization | None,
) -> Report:
    target = bundle.manifest.target
    log.info("Verifying %s samples in Lava", f"{len(data.test):,}")
    verification, rasters = verify_bundle(bundle, data.test, output.python)
    energy = estimate_energy(
        bundle.chip, bundle.baseline, data.test, all_profiles(target), bundle.manifest.sparse
    )
    scores = verification.model_dump(include=set(Scored.model_fields))
    in_lava = deployment.stages[-1].model_copy(update={"name": "lava", **scores})
    reviewed = review_of(deployment, earlier, data)
    missed = optimization and (
        not optimization.goal_met or optimization.misses_on_test(verification.score)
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
        spreading=deployment.spreading,
        inputs=input_map(deployment.network, data.train, settings),
        rasters=rasters,
        notes=reviewed.among(bundle.chip.history.notes),
        provenance=Provenance(
            command=output.command,
            seed=settings.seed,
            data="seeded random input" if data.is_random else data.source or "given in Python",
            versions=versions | {name: version(name) for name in ("torch", "numpy", "numba")},
            sha256=bundle.manifest.sha256,
        ),
    )
