"""A trainable copy of a network, and its loss on one batch."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import cross_entropy

from cqp_deploy.data.dataset import Split
from cqp_deploy.ir.network import Layer, Network
from cqp_deploy.simulation.float_model import run_layers
from cqp_deploy.simulation.recording import LayerRecording, Recording
from cqp_deploy.support.errors import CheckError, InputError
from cqp_deploy.training.randomness import Randomness, shift_images
from cqp_deploy.training.schedule import Schedule, TrainingSettings

Forcing = Callable[[Sequence[Layer], Tensor], Sequence[LayerRecording]]
"""Gives, for the current weights and a batch, the values that the forward pass must take."""

_TEACHER_TEMPERATURE = 2.0


class Learner:
    """Owns the parameters and the random streams, so that training touches no global state."""

    def __init__(
        self,
        network: Network,
        split: Split,
        schedule: Schedule,
        settings: TrainingSettings,
        teacher_logits: Tensor | None = None,
        forcing: Forcing | None = None,
    ) -> None:
        if split.labels is None:
            raise InputError(
                "Training and pruning need labelled training data.",
                "Pass it as --data, or deploy the network as it is with --sparsity 0.",
            )
        self._network, self._split, self._schedule = network, split, schedule
        self._labels = torch.from_numpy(split.labels)
        self._settings, self._teacher_logits, self._forcing = settings, teacher_logits, forcing
        # Each stretch of a run starts from other weights, and so draws other batches.
        self._random = Randomness([settings.seed, network.synapses, network.steps])
        self.layers = [
            _mapped(layer, lambda values: values.to(settings.device, copy=True).requires_grad_())
            for layer in network.layers
        ]
        self.matrices = [matrix for layer in self.layers for matrix in layer.matrices]
        self.biases = [layer.bias for layer in self.layers]

    @property
    def batches_an_epoch(self) -> int:
        return max(self._schedule.min_batches, -(-len(self._split) // self._schedule.batch_size))

    def batches(self, count: int) -> Iterator[NDArray[np.int64]]:
        size = self._schedule.batch_size
        while count > 0:
            order = self._random.stream.permutation(len(self._split))
            for start in range(0, len(order), size)[:count]:
                yield order[start : start + size]
                count -= 1

    def run(self, batch: NDArray[np.int64]) -> Recording:
        frames = self._frames(batch)
        return run_layers(
            self.layers,
            frames.to(self._settings.device),
            self._network.steps,
            surrogate=self._settings.surrogate,
            dropout=self._dropout if self._schedule.dropout else None,
            forced=self._forcing(self.layers, frames) if self._forcing else None,
        )

    def loss(self, recording: Recording, batch: NDArray[np.int64]) -> Tensor:
        schedule, device = self._schedule, self._settings.device
        outputs = _logits(recording, schedule.logit_range)
        loss = cross_entropy(outputs, self._labels[batch].to(device))
        if self._teacher_logits is not None and schedule.distillation:
            soft = (self._teacher_logits[batch].to(device) / _TEACHER_TEMPERATURE).softmax(dim=1)
            taught = cross_entropy(outputs / _TEACHER_TEMPERATURE, soft) * _TEACHER_TEMPERATURE**2
            loss = torch.lerp(loss, taught, schedule.distillation)
        if schedule.firing_penalty:
            for hidden in recording.layers[:-1]:
                loss = loss + schedule.firing_penalty * hidden.spikes.mean()
        return loss

    def network(self) -> Network:
        if not all(torch.isfinite(values).all() for values in (*self.matrices, *self.biases)):
            raise CheckError(
                "Training diverged: the weights became NaN or infinite.",
                "Check the scale of the inputs (--normalize).",
            )
        layers = (
            _mapped(layer, lambda values: values.detach().cpu().clone()) for layer in self.layers
        )
        history = self._network.history.model_copy(update={"trained": True})
        return replace(self._network, layers=tuple(layers), history=history)

    def _frames(self, batch: NDArray[np.int64]) -> Tensor:
        coding, steps, schedule = self._network.coding, self._network.steps, self._schedule
        raw = self._split.inputs[batch]
        if schedule.shifted_share:
            shift_images(raw, coding.sample_shape, schedule.shifted_share)
        if coding.encoding == "rate":  # fresh spikes each time, unlike in deployment
            return self._random.spikes(torch.from_numpy(coding.scale(raw)), steps)
        frames = torch.from_numpy(coding.frames(raw, steps))
        if schedule.input_dropout:
            frames = self._random.dropout(frames, schedule.input_dropout)
        if schedule.input_noise:
            frames = frames + self._random.noise((steps, *frames.shape[1:]), schedule.input_noise)
        return frames

    def _dropout(self, spikes: Tensor) -> Tensor:
        return self._random.dropout(spikes, self._schedule.dropout)


def _logits(recording: Recording, logit_range: float | None) -> Tensor:
    if recording.reads_voltage:
        return recording.scores / recording.steps
    return recording.scores * (logit_range / recording.steps if logit_range else 1.0)


def _mapped(layer: Layer, change: Callable[[Tensor], Tensor]) -> Layer:
    recurrent = None if layer.recurrent is None else change(layer.recurrent)
    return Layer(layer.name, change(layer.weight), change(layer.bias), layer.neurons, recurrent)
