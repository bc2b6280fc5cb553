"""What a function works on: the model or bundle named, an earlier result, or the last one made here."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, get_args

import torch
from typing_extensions import Unpack

from cqp_deploy.backends.backend import Bundle
from cqp_deploy.backends.bundle import MANIFEST, find_bundle, open_bundle
from cqp_deploy.data.dataset import Dataset
from cqp_deploy.data.loading import source_name
from cqp_deploy.flow.sources import (
    EVENT_FLAGS,
    IMPORT_FLAGS,
    data_for,
    open_model,
    open_untrained,
    refuse_flags,
)
from cqp_deploy.importers.options import ModelOptions, Options, one_of
from cqp_deploy.ir.graph import sends_values
from cqp_deploy.ir.network import Network
from cqp_deploy.ir.neurons.base import SURROGATES, Surrogate
from cqp_deploy.ir.storage import is_our_file, load_network
from cqp_deploy.reporting.chaining import Chainable, artifacts_of
from cqp_deploy.reporting.results import REPORT_JSON
from cqp_deploy.support import ownership
from cqp_deploy.support.errors import InputError
from cqp_deploy.support.progress import log
from cqp_deploy.training.architecture import Hidden, NeuronKind
from cqp_deploy.training.schedule import Recipe, TrainingSettings

PathLike = str | os.PathLike[str]
BundleLike = PathLike | Chainable
"""A folder, or what `export`, `run` or `optimize` returned."""
ModelLike = PathLike | torch.nn.Module | Mapping[str, Any] | Chainable
"""A file of ours, an snnTorch checkpoint, NIR or netx; a live module; a state dict; or an earlier result."""
DataLike = Any
"""A name, a path, an array, an (inputs, labels) pair, a Dataset, a DataLoader, or a dict of splits."""
SampleCount = int | Literal["all"] | None

DEPLOYED = "deployed.safetensors"
# Where the commands write by default, and so where later ones look first.
_MODELS = ("model.safetensors", "pruned.safetensors")
_BUNDLES = (f"bundle/{MANIFEST}", f"out/bundle/{MANIFEST}")
_SHAPING_FLAGS = ("steps", "encoding", "normalize", "readout", *EVENT_FLAGS, *IMPORT_FLAGS)


@dataclass(frozen=True)
class Subject:
    """`model` is what `open_model` takes. With `is_new`, there is none, and one is to be trained."""

    model: Any
    data: DataLike
    options: Options
    name: str
    bundle: Path | None = None
    is_new: bool = False

    def __post_init__(self) -> None:
        self.settings()  # every function refuses a device that PyTorch cannot use

    def settings(self, surrogate: Surrogate = "atan") -> TrainingSettings:
        known = one_of(surrogate, SURROGATES, "surrogate")
        return TrainingSettings(self.options.seed, self.options.device, known)

    def announce(self, data: Dataset | None) -> None:
        if self.is_new:  # its training says so
            return
        log.info("Using %s%s", self.name, f". Data: {data.description}" if data else "")

    def open(
        self,
        recipe: Recipe = "tuned",
        hidden: Hidden | None = None,
        neurons: NeuronKind | None = None,
    ) -> tuple[Network, Dataset]:
        """The model; or, without one, a network for the data that is yet to be trained."""
        one_of(recipe, get_args(Recipe), "recipe")
        if self.is_new:
            return open_untrained(self.data, self.options, recipe, hidden, neurons)
        if hidden is not None:
            raise InputError(
                "--hidden sizes a new network, but a model was given.", "Leave one out."
            )
        network, dataset = open_model(self.model, self.data, self.options)
        present = "graded" if sends_values(network.layers) else "lif"
        if neurons and one_of(neurons, get_args(NeuronKind), "kind of neurons") != present:
            raise InputError(
                f"--neurons {neurons} is for a new network, but a model with other neurons was given.",
                "Leave one out.",
            )
        return network, dataset

    def open_bundle(self) -> tuple[Bundle, Dataset]:
        """The bundle, and the data to score it on."""
        assert self.bundle
        bundle = open_bundle(self.bundle)
        return bundle, data_for(bundle.chip, self.data, self.options, "scoring")


def new_network(data: DataLike, options: ModelOptions) -> Subject:
    return Subject(None, data, Options.of(options), "a new network", is_new=True)


def model_or_new(model: ModelLike | None, data: DataLike, options: ModelOptions) -> Subject:
    """A --module may come with weights of its own."""
    given = Options.of(options)
    if isinstance(model, Chainable):
        artifacts, name = artifacts_of(model), f"the network of a {type(model).__name__}"
        return Subject(artifacts.network, artifacts.data if data is None else data, given, name)
    if model is None:
        return Subject(None, data, given, given.module or "a new network", is_new=not given.module)
    if isinstance(model, str | os.PathLike):
        is_run = os.path.isfile(Path(model) / DEPLOYED)  # noqa: PTH113 (no error for a long name)
        name = f"{model}, as {given.module}" if given.module else str(model)
        return Subject(Path(model) / DEPLOYED if is_run else model, data, given, name)
    return Subject(model, data, given, f"a {type(model).__name__}, from Python")


def model_or_latest(model: ModelLike | None, data: DataLike, options: ModelOptions) -> Subject:
    if not (subject := model_or_new(model, data, options)).is_new:
        return subject
    if (latest := latest_model()) is None:
        raise InputError(
            "No model was given, and none has been made in this folder.",
            "Name a model, or make one with `cqp-deploy train`.",
        )
    return Subject(latest, data, subject.options, str(latest))


def model_to_prune(
    model: ModelLike | None, data: DataLike, options: ModelOptions, shapes_a_new_one: bool
) -> Subject:
    """By default the last one made here, as it was before pruning, unless the flags ask for another."""
    subject = model_or_new(model, data, options)
    has_flags = any(options.get(flag) is not None for flag in _SHAPING_FLAGS)
    if not subject.is_new or shapes_a_new_one or has_flags or (latest := latest_model()) is None:
        return subject
    network = load_network(latest)
    if data is not None and (source_name(data) or "") != network.history.data:
        return subject
    name = f"{latest}, unpruned" if network.original else str(latest)
    return Subject(network.baseline, data, subject.options, name)


def model_or_bundle(model: ModelLike | None, data: DataLike, options: ModelOptions) -> Subject:
    given = Options.of(options)
    folder = artifacts_of(model).bundle if isinstance(model, Chainable) else None
    if isinstance(model, str | os.PathLike):
        folder = find_bundle(Path(model))
    elif model is None and not given.module and not latest_model():
        folder = latest_bundle()
    if folder is None:
        return model_or_latest(model, data, options)
    refuse_flags(given, _SHAPING_FLAGS, "a bundle")
    return bundle_or_latest(model if isinstance(model, Chainable) else folder, data, **options)


def bundle_or_latest(
    bundle: BundleLike | None, data: DataLike, **options: Unpack[ModelOptions]
) -> Subject:
    if isinstance(bundle, Chainable):
        artifacts = artifacts_of(bundle)
        if artifacts.bundle is None:
            raise InputError(
                f"A {type(bundle).__name__} has no bundle.", "Pass it to `export` first."
            )
        bundle, data = artifacts.bundle, artifacts.data if data is None else data
    folder = (latest_bundle() or Path("bundle")) if bundle is None else Path(bundle)
    return Subject(None, data, Options.of(options), str(folder), folder)


def latest_model() -> Path | None:
    found = [*Path().glob("*.safetensors"), *Path().glob("*/*.safetensors")]
    models = [path for path in found if is_our_file(path) and not path.with_name(MANIFEST).exists()]
    return _latest(models, _MODELS)


def latest_bundle() -> Path | None:
    found = [*Path().glob(f"*/{MANIFEST}"), *Path().glob(f"*/bundle/{MANIFEST}")]
    manifests = [
        p for p in found if p.as_posix() in _BUNDLES or ownership.is_ours(p, ownership.MANIFEST)
    ]
    manifest = _latest(manifests, _BUNDLES)
    return manifest and manifest.parent


def latest_report() -> Path:
    found = Path().glob(f"*/{REPORT_JSON}")
    reports = [path for path in found if ownership.is_ours(path, ownership.REPORT)]
    return _latest(reports, (f"out/{REPORT_JSON}",)) or Path("out")


def _latest(paths: list[Path], default_names: tuple[str, ...]) -> Path | None:
    """One with a default name comes first, so that a script's result does not hang on other files."""
    paths = sorted(paths, key=lambda path: path.stat().st_mtime_ns, reverse=True)
    chosen = next(
        (path for path in paths if path.as_posix() in default_names), next(iter(paths), None)
    )
    if chosen and chosen != paths[0]:
        newer, used = (
            path.parent if path.name == MANIFEST else path for path in (paths[0], chosen)
        )
        log.warning("%s is newer than %s. To use it, name it.", newer, used)
    return chosen


def sample_count(samples: SampleCount) -> int | None:
    if samples is None or samples == "all":
        return None
    if not isinstance(samples, int) or samples < 1:
        raise InputError(f"--samples is '{samples}'.", "Give a number from 1 up, or 'all'.")
    return samples
