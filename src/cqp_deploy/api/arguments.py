"""What the public functions share: argument types, defaults, and checks."""

import os
from collections.abc import Mapping
from contextvars import ContextVar
from pathlib import Path
from typing import Any, Literal

import torch

from cqp_deploy.data.dataset import Dataset
from cqp_deploy.flow.rescue import rescuing
from cqp_deploy.importers.options import ModelOptions, Options, one_of
from cqp_deploy.ir.chip import ChipNetwork
from cqp_deploy.ir.network import Network
from cqp_deploy.reporting.chaining import Chainable
from cqp_deploy.review.answers import review
from cqp_deploy.review.findings import Concern
from cqp_deploy.simulation.dynamics import SURROGATES, Surrogate
from cqp_deploy.support.errors import InputError
from cqp_deploy.training.architecture import Hidden as Hidden
from cqp_deploy.training.new_network import announce, train_dense
from cqp_deploy.training.schedule import TrainingSettings

PathLike = str | os.PathLike[str]
BundleLike = PathLike | Chainable
"""A folder, or what `export`, `run` or `optimize` returned."""
ModelLike = PathLike | torch.nn.Module | Mapping[str, Any] | Chainable
"""A file of ours, an snnTorch checkpoint, NIR or netx; a live module; a state dict; or an earlier result."""
DataLike = Any
"""A name, a path, an array, an (inputs, labels) pair, a Dataset, a DataLoader, or a dict of splits."""
SampleCount = int | Literal["all"] | None

DEFAULT_SPARSITY = 0.7

command_line: ContextVar[str | None] = ContextVar("command_line", default=None)


def checked(given: ModelOptions, surrogate: Surrogate = "atan") -> tuple[Options, TrainingSettings]:
    options = Options.of(given)
    return options, TrainingSettings(
        options.seed, options.device, one_of(surrogate, SURROGATES, "surrogate")
    )


def sample_count(samples: SampleCount) -> int | None:
    if samples is None or samples == "all":
        return None
    if not isinstance(samples, int) or samples < 1:
        raise InputError(f"--samples is '{samples}'.", "Give a number from 1 up, or 'all'.")
    return samples


def trained(
    network: Network,
    data: Dataset,
    settings: TrainingSettings,
    folder: Path,
    epochs: int | None = None,
) -> Network:
    """If it is interrupted, the network so far is kept in `folder`."""
    announce(network)
    with rescuing(network, folder):
        return train_dense(network, data, settings, epochs)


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
