"""Run a float or an integer network over a split, and score it."""

from collections.abc import Iterator

import torch
from torch import Tensor

from cqp_deploy.data.dataset import Split
from cqp_deploy.ir.chip import ChipNetwork
from cqp_deploy.ir.network import Network
from cqp_deploy.simulation.float_model import simulate_batches
from cqp_deploy.simulation.integer_model import simulate_chip_batches
from cqp_deploy.simulation.recording import Recording


def recordings(network: Network | ChipNetwork, split: Split) -> Iterator[Recording]:
    if isinstance(network, ChipNetwork):
        return simulate_chip_batches(network, split.inputs)
    return simulate_batches(network, split.inputs)


def class_scores(network: Network | ChipNetwork, split: Split) -> Tensor:
    return torch.cat([recording.scores for recording in recordings(network, split)])


def correct(network: Network | ChipNetwork, split: Split) -> Tensor:
    """For each sample of a labelled split, whether the network gets it right."""
    decisions = network.readout.decisions(class_scores(network, split))
    return decisions == torch.as_tensor(split.labels)


def accuracy(network: Network | ChipNetwork, split: Split) -> float:
    return int(correct(network, split).sum()) / len(split)


def accuracy_if_labelled(network: Network | ChipNetwork, split: Split) -> float | None:
    return None if split.labels is None else accuracy(network, split)
