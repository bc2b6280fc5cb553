"""What the public functions share: argument types, defaults, and opening a model."""

import os
from collections.abc import Mapping
from contextvars import ContextVar
from pathlib import Path
from typing import Any, get_args

import torch

from cqp_deploy.backends.bundle import find_bundle
from cqp_deploy.data.dataset import Dataset
from cqp_deploy.flow.sources import IMPORT_FLAGS, open_model, open_untrained, refuse_flags
from cqp_deploy.importers.options import ModelOptions, Options, one_of
from cqp_deploy.ir.chip import ChipNetwork
from cqp_deploy.ir.graph import has_graded
from cqp_deploy.ir.network import Network
from cqp_deploy.review.answers import review
from cqp_deploy.review.findings import Concern
from cqp_deploy.simulation.dynamics import SURROGATES, Surrogate
from cqp_deploy.support.errors import InputError
from cqp_deploy.support.progress import log
from cqp_deploy.training.architecture import Hidden as Hidden
from cqp_deploy.training.architecture import NeuronKind
from cqp_deploy.training.new_network import announce, train_dense
from cqp_deploy.training.schedule import Recipe, TrainingSettings

PathLike = str | os.PathLike[str]
ModelLike = PathLike | torch.nn.Module | Mapping[str, Any]
"""A file of ours, an snnTorch checkpoint, NIR or netx; a live module; or a state dict."""
DataLike = Any
"""A name, a path, an array, an (inputs, labels) pair, a Dataset, a DataLoader, or a dict of splits."""

DEFAULT_SPARSITY = 0.7
TRAINED, PRUNED = "model.safetensors", "pruned.safetensors"

command_line: ContextVar[str | None] = ContextVar("command_line", default=None)


def checked(given: ModelOptions, surrogate: Surrogate = "atan") -> tuple[Options, TrainingSettings]:
    options = Options.of(given)
    return options, TrainingSettings(
        options.seed, options.device, one_of(surrogate, SURROGATES, "surrogate")
    )


def open_any(
    model: ModelLike | None,
    data: DataLike,
    options: Options,
    recipe: Recipe,
    hidden: Hidden | None,
    neurons: NeuronKind | None = None,
) -> tuple[Network, Dataset]:
    """The model; or, without one, a network for the data that is yet to be trained."""
    one_of(recipe, get_args(Recipe), "recipe")
    if is_new(model, options):
        return open_untrained(data, options, recipe, hidden, neurons)
    if hidden is not None:
        raise InputError("--hidden sizes a new network, but a model was given.", "Leave one out.")
    network, dataset = open_model(model, data, options)
    if neurons and one_of(neurons, get_args(NeuronKind), "kind of neurons") != (
        "graded" if has_graded(network.layers) else "lif"
    ):
        raise InputError(
            f"--neurons {neurons} is for a new network, but a model with other neurons was given.",
            "Leave one out.",
        )
    return network, dataset


def is_new(model: ModelLike | None, options: Options) -> bool:
    """Whether a network is to be trained. A --module may come with weights of its own."""
    return model is None and not options.module


def trained(
    network: Network, data: Dataset, settings: TrainingSettings, epochs: int | None = None
) -> Network:
    announce(network)
    return train_dense(network, data, settings, epochs)


def model_or_latest(model: ModelLike | None, options: Options) -> ModelLike | None:
    """Without a model, what `train` or `prune` last wrote here under its default name."""
    if not is_new(model, options):
        return model
    found = [path for name in (TRAINED, PRUNED) if (path := Path(name)).is_file()]
    if not found:
        raise InputError(
            f"No model was given, and there is no {PRUNED} or {TRAINED} here.",
            "Name a model, or make one with `cqp-deploy prune`.",
        )
    latest = max(found, key=lambda path: path.stat().st_mtime_ns)
    log.info("Using %s", latest)
    return latest


def bundle_in(model: ModelLike | None, options: Options) -> Path | None:
    """The bundle that `model` names, if it names one."""
    folder = find_bundle(Path(model)) if isinstance(model, str | os.PathLike) else None
    if folder:
        refuse_flags(
            options,
            ("steps", "encoding", "normalize", "readout", "events", "window", *IMPORT_FLAGS),
            "a bundle",
        )
    return folder


def remarks(
    network: Network | ChipNetwork, data: Dataset, before: Network | None = None
) -> dict[str, Any]:
    """The warnings and the notes of a command that scores `network`."""
    reviewed = review(network, data, before)
    warnings = tuple(Concern(text=warning.text) for warning in reviewed.warnings)
    return {
        "warnings": warnings,
        "notes": reviewed.among(network.history.noting(*data.notes).notes),
    }
