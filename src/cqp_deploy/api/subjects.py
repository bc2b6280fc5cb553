"""What a function works on: the model or bundle named, an earlier result, or the last one made here."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any, get_args

from cqp_deploy.api.arguments import BundleLike, DataLike, Hidden, ModelLike
from cqp_deploy.backends.bundle import find_bundle
from cqp_deploy.data.dataset import Dataset
from cqp_deploy.data.loading import source_name
from cqp_deploy.flow.latest import latest_bundle, latest_model
from cqp_deploy.flow.publishing import DEPLOYED
from cqp_deploy.flow.sources import IMPORT_FLAGS, open_model, open_untrained, refuse_flags
from cqp_deploy.importers.options import Options, one_of
from cqp_deploy.ir.graph import has_graded
from cqp_deploy.ir.network import Network
from cqp_deploy.ir.storage import load_network
from cqp_deploy.reporting.chaining import Chainable, made_by
from cqp_deploy.support.errors import InputError
from cqp_deploy.support.progress import log
from cqp_deploy.training.architecture import NeuronKind
from cqp_deploy.training.schedule import Recipe

_SHAPING_FLAGS = ("steps", "encoding", "normalize", "readout", "events", "window")


@dataclass(frozen=True)
class Subject:
    """`model` is what `open_model` takes. With `is_new`, there is none, and one is to be trained."""

    model: Any
    data: DataLike
    name: str
    bundle: Path | None = None
    is_new: bool = False

    def announce(self, data: Dataset | None) -> None:
        if self.is_new:  # its training says so
            return
        log.info("Using %s%s", self.name, f". Data: {data.description}" if data else "")


def model_or_new(model: ModelLike | None, data: DataLike, options: Options) -> Subject:
    """A --module may come with weights of its own."""
    if isinstance(model, Chainable):
        made = made_by(model)
        name = f"the network of a {type(model).__name__}"
        return Subject(made.network, made.data if data is None else data, name)
    if model is None:
        return Subject(None, data, options.module or "a new network", is_new=not options.module)
    if isinstance(model, str | os.PathLike):
        is_run = os.path.isfile(Path(model) / DEPLOYED)  # noqa: PTH113 (no error for a long name)
        name = f"{model}, as {options.module}" if options.module else str(model)
        return Subject(Path(model) / DEPLOYED if is_run else model, data, name)
    return Subject(model, data, f"a {type(model).__name__}, from Python")


def model_or_latest(model: ModelLike | None, data: DataLike, options: Options) -> Subject:
    if not (subject := model_or_new(model, data, options)).is_new:
        return subject
    if (latest := latest_model()) is None:
        raise InputError(
            "No model was given, and none has been made in this folder.",
            "Name a model, or make one with `cqp-deploy train`.",
        )
    return Subject(latest, data, str(latest))


def model_to_prune(
    model: ModelLike | None, data: DataLike, options: Options, shapes_a_new_one: bool
) -> Subject:
    """By default the last one made here, as it was before pruning, unless the flags ask for another."""
    subject = model_or_new(model, data, options)
    flags = (*_SHAPING_FLAGS, *IMPORT_FLAGS)
    if (
        not subject.is_new
        or shapes_a_new_one
        or any(getattr(options, f) is not None for f in flags)
    ):
        return subject
    if (latest := latest_model()) is None:
        return subject
    network = load_network(latest)
    if data is not None and (source_name(data) or "") != network.history.data:
        return subject
    return Subject(network.baseline, data, f"{latest}{', unpruned' if network.original else ''}")


def model_or_bundle(model: ModelLike | None, data: DataLike, options: Options) -> Subject:
    folder = made_by(model).bundle if isinstance(model, Chainable) else None
    if isinstance(model, str | os.PathLike):
        folder = find_bundle(Path(model))
    elif model is None and not options.module and not latest_model():
        folder = latest_bundle()
    if folder is None:
        return model_or_latest(model, data, options)
    refuse_flags(options, (*_SHAPING_FLAGS, *IMPORT_FLAGS), "a bundle")
    return bundle_or_latest(model if isinstance(model, Chainable) else folder, data)


def bundle_or_latest(bundle: BundleLike | None, data: DataLike) -> Subject:
    if isinstance(bundle, Chainable):
        made = made_by(bundle)
        if made.bundle is None:
            raise InputError(
                f"A {type(bundle).__name__} has no bundle.", "Pass it to `export` first."
            )
        bundle, data = made.bundle, made.data if data is None else data
    folder = (latest_bundle() or Path("bundle")) if bundle is None else Path(bundle)
    return Subject(None, data, str(folder), folder)


def open_any(
    subject: Subject,
    options: Options,
    recipe: Recipe,
    hidden: Hidden | None,
    neurons: NeuronKind | None = None,
) -> tuple[Network, Dataset]:
    """The model; or, without one, a network for the data that is yet to be trained."""
    one_of(recipe, get_args(Recipe), "recipe")
    if subject.is_new:
        return open_untrained(subject.data, options, recipe, hidden, neurons)
    if hidden is not None:
        raise InputError("--hidden sizes a new network, but a model was given.", "Leave one out.")
    network, dataset = open_model(subject.model, subject.data, options)
    if neurons and one_of(neurons, get_args(NeuronKind), "kind of neurons") != (
        "graded" if has_graded(network.layers) else "lif"
    ):
        raise InputError(
            f"--neurons {neurons} is for a new network, but a model with other neurons was given.",
            "Leave one out.",
        )
    return network, dataset
