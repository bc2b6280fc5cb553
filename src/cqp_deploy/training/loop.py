"""The training loop."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor
from torch.nn.utils import clip_grad_norm_
from torch.optim.adam import adam
from torch.optim.adamw import adamw

from cqp_deploy.data.dataset import Split
from cqp_deploy.ir.connections import Connection
from cqp_deploy.ir.network import Network
from cqp_deploy.support.machine import require_memory
from cqp_deploy.support.notes import Note
from cqp_deploy.support.progress import track
from cqp_deploy.support.threads import workers
from cqp_deploy.training.centring import centre_gradients, keeping_means, mean_inputs
from cqp_deploy.training.learner import Forcing, Learner, memory_to_train, take_gradient
from cqp_deploy.training.schedule import Schedule, TrainingSettings

_WAKING_ROUNDS = 8
_USUAL_FAN_IN, _USUAL_WEIGHT = 500, 0.07


class Interrupted(KeyboardInterrupt):
    """Ctrl-C during training, with the network as far as it got."""

    def __init__(self, network: Network) -> None:
        super().__init__()
        self.network = network


def train_weights(
    network: Network,
    split: Split,
    schedule: Schedule,
    settings: TrainingSettings,
    description: str = "Training",
    *,
    forcing: Forcing | None = None,
    original: Network | None = None,
    seconds: float = math.inf,
) -> Network:
    """Return a trained copy. With the zombie guard, a weight that is 0 at the start stays 0.

    If the epochs would take longer than `seconds`, all but the first are run through in that time.
    With `original`, the aim is not the labels but that network's output.
    """
    if schedule.epochs == 0:
        return network
    schedule = schedule.suited_to(network)
    require_memory(memory_to_train(network, schedule, settings), "Training")
    learner = Learner(network, split, schedule, settings, forcing, original)
    optimisers, updated = _optimisers(learner, schedule), 0
    masks = [
        (weight, (weight != 0).float())
        for weight in learner.weights
        if schedule.zombie_guard and not weight.all()
    ]
    updates = schedule.epochs * learner.batches_an_epoch * learner.updates_a_batch
    constants, started = list(learner.constants.values()), time.monotonic()
    bounded = [
        _Bounded(constants, schedule, schedule.constants_rate, 1),
        _Bounded(learner.delays, schedule, schedule.delay_rate, schedule.longest_delay),
    ]
    means = mean_inputs(network, split) if schedule.centred else {}
    notes: list[Note] = []
    helpers = workers(learner.lanes - 1, partial(torch.set_flush_denormal, True))
    with helpers as pool, _flushing_denormals(), torch.enable_grad(), _keeping_progress(learner):
        for epoch in track(range(schedule.epochs), description):
            for batch, chunk in learner.lessons(learner.batches_an_epoch):
                done = updated / updates
                if epoch:  # the first is always whole, and Numba may be compiling during it
                    done = max(done, (time.monotonic() - started) / seconds)
                if done >= 1:
                    return learner.network().noting(*notes, Note("hurried"))
                learner.add_gradients(batch, pool, chunk)
                centre_gradients(learner.layers, means)
                # Masked gradients and fresh moments leave nothing that could move a pruned weight.
                for weight, mask in masks:
                    weight.grad = take_gradient(weight).mul_(mask)
                if schedule.clipped:
                    clip_grad_norm_(learner.parameters, 1.0)
                decay = (1 + math.cos(math.pi * done)) / 2 if schedule.cosine else 1
                decay *= min(1, (updated + 1) / (schedule.warm_up + 1))
                with keeping_means(learner.layers, means):
                    for pace, optimiser in optimisers.items():
                        optimiser.step(schedule.learning_rate * decay, pace)
                for each in bounded:
                    each.step(decay)
                updated += 1
            if epoch < schedule.epochs - 1:
                notes += _attend_to_silence(learner, schedule.wakes_layers)
    return learner.network().noting(*notes)


class _Adam:
    """PyTorch's fused Adam, without the optimiser class, whose bookkeeping outweighs a small net."""

    def __init__(self, parameters: list[Tensor], schedule: Schedule) -> None:
        self._schedule, self._parameters = schedule, parameters
        self._means = [torch.zeros_like(values) for values in parameters]
        self._squares = [torch.zeros_like(values) for values in parameters]
        self._counts = [values.new_zeros(()) for values in parameters]

    def step(self, learning_rate: float, pace: float) -> None:
        decay, decoupled = self._schedule.weight_decay, self._schedule.decoupled_decay
        with torch.no_grad():
            (adamw if decoupled else adam)(
                self._parameters,
                [take_gradient(values) for values in self._parameters],
                self._means,
                self._squares,
                [],
                self._counts,
                fused=_HAS_FUSED_ADAM,
                amsgrad=False,
                beta1=0.9,
                beta2=0.999,
                lr=learning_rate * pace,
                weight_decay=decay / (pace or 1) if decoupled else decay,
                eps=1e-8,
                maximize=False,
            )


class _Bounded:
    """Adam for values that stay between 0 and `highest`. Their rate is a share of that range."""

    def __init__(self, values: list[Tensor], schedule: Schedule, rate: float, highest: int) -> None:
        self._values, self._rate, self._highest = values, rate, highest
        self._adam = _Adam(values, replace(schedule, weight_decay=0.0))

    def step(self, share_of_rate: float) -> None:
        if self._values:
            self._adam.step(self._rate * share_of_rate, self._highest)
        for values in self._values:
            values.detach().clamp_(0, self._highest)


def _optimisers(learner: Learner, schedule: Schedule) -> dict[float, _Adam]:
    """By pace: the share of the learning rate at which their parameters move."""
    groups: dict[float, list[Tensor]] = {}
    for bias in learner.biases:
        # In centred training only the bias moves a neuron's mean, so a large one takes large steps.
        size = (
            float(bias.detach().square().mean().sqrt()) / _USUAL_WEIGHT if schedule.centred else 1
        )
        groups.setdefault(schedule.bias_pace * max(1, size), []).append(bias)
    for layer in learner.layers:
        for connection in layer.learned:
            share = schedule.feedback_pace if connection.role == "recurrent" else 1.0
            groups.setdefault(share * _pace(connection, schedule), []).append(connection.weight)
    return {pace: _Adam(parameters, schedule) for pace, parameters in groups.items() if parameters}


def _pace(connection: Connection, schedule: Schedule) -> float:
    """Few inputs mean large weights, which need large updates. Imported weights may be small anyway."""
    if not schedule.paced_by:
        return 1.0
    weight, pooled = connection.weight.detach(), connection.pattern.fan_in_per_weight
    fan_in = pooled * weight.numel() / connection.pattern.target_shape[0]
    typical = float((weight.square().sum() / weight.count_nonzero().clamp(min=1)).sqrt())
    if schedule.paced_by == "weights":
        return typical / _USUAL_WEIGHT
    return min(math.sqrt(_USUAL_FAN_IN / fan_in), typical / _USUAL_WEIGHT) / math.sqrt(pooled)


_HAS_FUSED_ADAM = torch.__version__ >= "2.4"


@torch.no_grad()
def _attend_to_silence(learner: Learner, wake: bool) -> list[Note]:
    """A layer that never fires passes no gradient to the weights after it, and may stay silent."""
    notes = []
    batch = next(learner.batches(1))
    recording = learner.run(batch)
    for index, layer in enumerate(learner.layers):
        if layer.sends == "nothing" or not layer.learned or recording.layers[index].spikes.any():
            continue
        notes.append(Note("was_woken" if wake else "was_silent", layer=layer.name))
        for _ in range(_WAKING_ROUNDS if wake else 0):
            # Each neuron's bias rises until about a tenth of the samples make it fire.
            peak = recording.layers[index].voltage.amax(dim=0).quantile(0.9, dim=0)
            shortfall = 1.1 * layer.neuron.firing_level.to(peak.device) - peak
            by_bias = shortfall.clamp(min=0).view(len(layer.bias), -1).mean(dim=1)
            layer.bias.add_(by_bias / recording.steps)
            recording = learner.run(batch)
    return notes


@contextmanager
def _keeping_progress(learner: Learner) -> Iterator[None]:
    try:
        yield
    except KeyboardInterrupt:
        raise Interrupted(learner.network().noting(Note("interrupted"))) from None


@contextmanager
def _flushing_denormals() -> Iterator[None]:
    """Unused weights and their moments decay into denormals, which many CPUs handle slowly."""
    was_flushing = float(torch.tensor(1e-30) * 1e-10) == 0
    torch.set_flush_denormal(True)
    try:
        yield
    finally:
        torch.set_flush_denormal(was_flushing)
