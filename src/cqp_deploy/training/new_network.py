"""The paper's network, built for a data set and trained from scratch."""

from collections.abc import Sequence
from itertools import pairwise

import torch

from cqp_deploy.data.dataset import Dataset
from cqp_deploy.data.matching import coding_for
from cqp_deploy.ir.input_coding import Encoding
from cqp_deploy.ir.network import History, Layer, Network, Neurons, Reset
from cqp_deploy.support.errors import InputError
from cqp_deploy.support.limits import check_shape
from cqp_deploy.training.loop import train_weights
from cqp_deploy.training.schedule import Recipe, Schedule, TrainingSettings, paper_schedule

PAPER_HIDDEN = (256, 128)
PAPER_STEPS = 10
PAPER_BETA = 0.9
PAPER_EPOCHS = 25
_TUNED_EPOCHS = 20


def new_network(
    data: Dataset,
    seed: int,
    recipe: Recipe = "tuned",
    hidden: Sequence[int] = PAPER_HIDDEN,
    steps: int | None = None,
    encoding: Encoding | None = None,
    beta: float = PAPER_BETA,
    reset: Reset = "subtract",
) -> Network:
    """Leaky neurons behind linear layers with PyTorch's default initial weights."""
    if not data.labelled or len(data.class_names) < 2:
        raise InputError(
            "Training needs at least 10 labelled samples, of two classes or more.",
            "Pass such data as --data, or pass a trained model.",
        )
    if any(size < 1 for size in hidden):
        raise InputError(f"The hidden sizes {list(hidden)} are not all positive.", "Try 256,128.")
    coding = coding_for(data, encoding, centred=recipe == "tuned")
    generator = torch.Generator().manual_seed(seed)
    layers = []
    sizes = (coding.features, *hidden, len(data.class_names))
    for number, (sources, size) in enumerate(pairwise(sizes), start=1):
        check_shape((size, sources), f"Layer {number}")
        values = (2 * torch.rand(size, sources + 1, generator=generator) - 1) / sources**0.5
        neurons = Neurons.of(size, membrane_decay=beta, reset=reset)
        layers.append(Layer(f"fc{number}", values[:, 1:].clone(), values[:, 0].clone(), neurons))
    history = History(
        data=data.source, data_steps=data.steps, class_names=data.class_names, recipe=recipe
    )
    return Network(coding, steps or data.steps or PAPER_STEPS, tuple(layers), history)


def dense_schedule(recipe: Recipe, epochs: int | None = None) -> Schedule:
    if recipe == "paper":
        return paper_schedule(PAPER_EPOCHS if epochs is None else epochs, 1e-3, cosine=True)
    return Schedule(_TUNED_EPOCHS if epochs is None else epochs, dropout=0.1, input_dropout=0.2)


def train_dense(
    network: Network, data: Dataset, settings: TrainingSettings, epochs: int | None = None
) -> Network:
    return train_weights(
        network, data.train, dense_schedule(network.history.recipe, epochs), settings
    )
