"""How one stretch of training runs."""

from dataclasses import dataclass, replace
from typing import Literal

import torch

from cqp_deploy.ir.graph import has_kernels
from cqp_deploy.ir.network import Network
from cqp_deploy.ir.neurons.base import Surrogate
from cqp_deploy.support.errors import InputError, SetupError
from cqp_deploy.training.chunks import chunk_steps

Recipe = Literal["tuned", "paper"]

_STEPS_BATCH, _ADAPTIVE_BATCH = 32, 16
_KERNEL_BATCH, KERNEL_EPOCH = 64, 20_000
_KERNEL_LOGIT_RANGE = 5.0  # a lower range pushes spike counts apart, so that fewer of them tie


@dataclass(frozen=True)
class Schedule:
    """Adam on the cross-entropy of the output spike counts. The defaults are the tuned recipe's."""

    epochs: int
    learning_rate: float = 2e-3
    cosine: bool = True
    batch_size: int = 128
    min_batches: int = 40  # an epoch of a small data set passes over it more than once
    weight_decay: float = 0.05
    decoupled_decay: bool = True
    dropout: float = 0.1
    input_dropout: float = 0.0
    input_noise: float = 0.0
    shifted_share: float = 0.0  # of the images, each moved by one pixel
    mirrored: bool = False  # half of the images, left to right
    logit_range: float | None = 10.0  # the logit of an output that fires on every step
    clipped: bool = False  # gradients, which now and then explode through feedback
    longest_delay: int = 0  # that a synapse may learn. With 0, delays stay as they are
    delay_rate: float = 0.01  # as a share of that
    wakes_layers: bool = True
    zombie_guard: bool = True
    epoch_samples: int | None = None  # None is the whole training split
    paced_by: Literal["fan-in", "weights"] | None = None  # what scales each connection's rate
    whole_epochs: bool = False  # the user has counted them
    adopts: bool = True  # the result counts as trained here, and so may be retrained later
    literal: bool = False  # the paper's, whatever the network
    constants_rate: float = 0.0  # of neurons that can learn theirs, as a share of each one's range
    through_feedback: bool = True  # whether a layer's feedback passes gradients back to it
    bias_pace: float = 1.0  # the share of the learning rate at which biases move
    feedback_pace: float = 1.0
    adds_biases: bool = True  # to a module's layers that have none, and so no place for one
    warm_up: int = 0  # updates over which the rate rises. Adam's first ones move every weight fully
    centred: bool = False  # see centring.py
    sending_penalty: float = 0.0  # see quiet.py

    def suited_to(self, network: Network) -> "Schedule":
        """A kernel learns from every position of a sample, so it needs fewer samples to an update."""
        if self.literal:
            return self
        # Dropout leaves a class as it is, but shrinks a regression's values.
        suited = (
            replace(self, dropout=0.0, input_dropout=0.0) if network.readout.regression else self
        )
        if network.readout.classifies_steps:  # each step is a lesson, so few series make a batch
            suited = replace(suited, batch_size=min(self.batch_size, _STEPS_BATCH))
        if network.readout.classifies_steps or is_adaptive(network) or chunk_steps(network)[1:]:
            # Over so many steps, the gradients that circle through feedback overflow.
            suited = replace(suited, through_feedback=False, clipped=True)
        if is_adaptive(network):  # its neurons add up a bias and their own spikes for long
            batch_size = min(suited.batch_size, _ADAPTIVE_BATCH)
            suited = replace(suited, batch_size=batch_size, bias_pace=0.1, feedback_pace=0.3)
        if not has_kernels(network.layers):
            return suited
        return replace(
            suited,
            batch_size=min(suited.batch_size, _KERNEL_BATCH),
            epoch_samples=None if self.whole_epochs else self.epoch_samples or KERNEL_EPOCH,
            paced_by=self.paced_by or "fan-in",
            logit_range=self.logit_range and _KERNEL_LOGIT_RANGE,
        )

    def for_a_series(self, min_batches: int = 0) -> "Schedule":
        """Its gradients are spread over many steps, so it needs a higher rate and less noise."""
        batches = max(self.min_batches, min_batches)
        return replace(self, learning_rate=6e-3, min_batches=batches, input_dropout=0.05)


def is_adaptive(network: Network) -> bool:
    return any(layer.neuron.adapts for layer in network.layers)


def classifies_series(network: Network) -> bool:
    binning = network.history.binning
    is_series = network.coding.encoding == "spikes" and not (binning and binning.is_of_events)
    return is_series and not network.readout.regression


def paper_schedule(epochs: int, learning_rate: float, cosine: bool) -> Schedule:
    return Schedule(
        epochs,
        learning_rate,
        cosine,
        min_batches=0,
        weight_decay=1e-4,
        decoupled_decay=False,
        dropout=0.2,
        wakes_layers=False,
        input_noise=0.05,
        logit_range=None,
        literal=True,
    )


@dataclass(frozen=True)
class TrainingSettings:
    """What every stretch of training in one command shares."""

    seed: int = 0
    device: str = "cpu"
    surrogate: Surrogate = "atan"

    def __post_init__(self) -> None:
        if not 0 <= self.seed < 2**32:
            raise InputError(f"The seed {self.seed} is out of range.", "Use 0 to 4294967295.")
        try:
            device = torch.device(self.device)
        except RuntimeError as error:
            raise InputError(
                f"'{self.device}' is not a PyTorch device.", "Use cpu, cuda, cuda:1 or mps."
            ) from error
        try:
            torch.zeros(1, device=device).cpu()
        except (RuntimeError, AssertionError, ImportError) as error:
            raise SetupError(
                f"PyTorch cannot use the device '{self.device}' here.", "Use --device cpu."
            ) from error
