"""A trainable copy of a network, and its loss on one batch."""

import math
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from cqp_deploy.data.dataset import Split
from cqp_deploy.ir.network import Layer, Network
from cqp_deploy.ir.neurons.running import Activity
from cqp_deploy.ir.readout import UNLABELLED
from cqp_deploy.simulation import float_model
from cqp_deploy.simulation.products import by_source, suits_skipping
from cqp_deploy.simulation.recording import Recording
from cqp_deploy.simulation.scoring import variance_of
from cqp_deploy.simulation.state import AT_REST
from cqp_deploy.simulation.workload import batch_size_for
from cqp_deploy.support.errors import CheckError, InputError
from cqp_deploy.support.notes import Note
from cqp_deploy.support.threads import thread_count
from cqp_deploy.training.chunks import Carried, Chunk, answers_each_step, chunk_steps
from cqp_deploy.training.delays import learning_delays, learnt_delays, with_whole_delays
from cqp_deploy.training.dense_chain import DenseChain, is_dense_chain
from cqp_deploy.training.quiet import sending_share
from cqp_deploy.training.randomness import Randomness, mirror_images, shift_images
from cqp_deploy.training.schedule import Schedule, TrainingSettings

Forcing = Callable[[Sequence[Layer], Tensor, Carried | None], Sequence[Activity]]
"""Gives, for the current weights and a batch, the values that the forward pass must take.

For a chunk of a series, it goes on from the chip's state in `Carried`, and leaves the next there.
"""

_PRODUCTS_WORTH_A_THREAD, _FEWEST_IN_A_LANE = 15e6, 8
_VALUES_A_WEIGHT = 4  # a copy, Adam's two moments, and the result. Each thread adds a gradient.
_VALUES_A_NEURON = 5  # on each step: current, voltage, spike, and two gradients
_ALL_STEPS = slice(None)


class Learner:
    """Owns the parameters and the random streams, so that training touches no global state."""

    def __init__(
        self,
        network: Network,
        split: Split,
        schedule: Schedule,
        settings: TrainingSettings,
        forcing: Forcing | None = None,
        original: Network | None = None,
    ) -> None:
        if split.labels is None and original is None:
            raise InputError(
                "Training and pruning need labelled training data.",
                "Pass it as --data, or deploy the network as it is: with --sparsity 0, and with no "
                "limit on its cores or its fan-in.",
            )
        self._network, self._split, self._schedule = network, split, schedule
        self._loss_weights = _loss_weights(split, settings.device)
        self._settings, self._forcing, self._original = settings, forcing, original
        # Each round must draw other batches. The paper's rounds differ in their synapses.
        rounds = 0 if schedule.literal else network.history.rounds
        seed = [settings.seed, network.synapses, network.steps, rounds]
        self.lanes = lanes_for(network, schedule, settings)
        self._randoms = [Randomness([*seed, lane]) for lane in range(self.lanes)]
        self.layers = [_trainable(layer, settings.device) for layer in network.layers]
        self.layers = [learning_delays(layer, schedule.longest_delay) for layer in self.layers]
        self.delays = learnt_delays(self.layers)
        self.weights = [c.weight for layer in self.layers for c in layer.learned]
        self.biases = [layer.bias for layer in self.layers if layer.learned and not layer.only_sums]
        if network.history.is_of_a_module and not schedule.adds_biases:
            self.biases = [bias for bias in self.biases if bias.any()]
        self.constants = _learnt_constants(network) if schedule.constants_rate else {}
        self.parameters = [*self.weights, *self.delays, *self.biases, *self.constants.values()]
        self._chunks = chunk_steps(network)
        self._chain = None
        is_small = schedule.batch_size <= self.lanes * _samples_a_part(network)
        is_usual = is_small and not (forcing or original or self._chunks[1:])
        if self.lanes > 1 and is_usual and is_dense_chain(network.layers, network.readout):
            trained = replace(network, layers=tuple(self.layers))
            self._chain = DenseChain(trained, schedule, settings.surrogate)
        if not self.weights:
            raise InputError(
                "The network has no weights to train: its connections are all one to one.",
                "Deploy it as it is, with --sparsity 0 and without labelled --data.",
            )

    @property
    def batches_an_epoch(self) -> int:
        schedule = self._schedule
        samples = min(len(self._split), schedule.epoch_samples or len(self._split))
        # Pass after pass, a weighted loss would learn the few samples of a rare class by heart.
        fewest = schedule.min_batches // (1 if self._split.class_weights is None else 4)
        return max(-(-fewest // self.updates_a_batch), -(-samples // schedule.batch_size))

    @property
    def updates_a_batch(self) -> int:
        return len(self._chunks) if answers_each_step(self._network) else 1

    def batches(self, count: int) -> Iterator[NDArray[np.int64]]:
        size = self._schedule.batch_size
        while count > 0:
            order = self._randoms[0].stream.permutation(len(self._split))
            for start in range(0, len(order), size)[:count]:
                yield order[start : start + size]
                count -= 1

    def lessons(self, batches: int) -> Iterator[tuple[NDArray[np.int64], Chunk | None]]:
        """What each update learns from: a batch, or one chunk of it after another."""
        for batch in self.batches(batches):
            carried: dict[int, Carried] = {}
            chunks = (Chunk(steps, carried) for steps in self._chunks)
            yield from ((batch, c) for c in (chunks if self.updates_a_batch > 1 else [None]))

    def run(self, batch: NDArray[np.int64], lane: int = 0) -> Recording:
        """Of a long series, the first chunk."""
        return self._run(batch, self._randoms[lane], self._chunks[0], None)

    def _run(
        self, batch: NDArray[np.int64], random: Randomness, steps: slice, carried: Carried | None
    ) -> Recording:
        layers, dropout = self._present_layers(), self._schedule.dropout
        frames = self._frames(batch, random, steps)
        state = (carried.network or AT_REST) if carried else None
        recording = float_model.run_layers(
            layers,
            frames.to(self._settings.device),
            steps.stop - steps.start,
            readout=self._network.readout,
            surrogate=self._settings.surrogate,
            dropout=partial(random.dropout, share=dropout) if dropout else None,
            forced=self._forcing(layers, frames, carried) if self._forcing else None,
            state=state,
            ends_here=True,
            through_feedback=self._schedule.through_feedback,
        )
        if carried and state:
            carried.network = state.after(layers, recording).detached()
        return recording

    def _present_layers(self) -> list[Layer]:
        """With the neurons' constants as far as they are learnt."""
        return [
            replace(layer, neuron=layer.neuron.with_learnt(self.constants[index]))
            if index in self.constants
            else layer
            for index, layer in enumerate(self.layers)
        ]

    def loss(self, recording: Recording, batch: NDArray[np.int64]) -> Tensor:
        """Of whole samples."""
        if self._original:
            wanted = float_model.simulate(self._original, self._split.inputs[batch]).output
            return self._loss(recording.output, wanted)
        return self._loss(recording.output, self._wanted(batch, _ALL_STEPS, Carried()))

    def _wanted(self, batch: NDArray[np.int64], steps: slice, carried: Carried) -> Tensor:
        """The labels; or the original's output, which goes on from `carried`."""
        if self._original:
            frames = self._original.coding.frames(self._raw(batch, steps), steps.stop - steps.start)
            with torch.no_grad():
                recording, carried.original = float_model.run(
                    self._original, torch.from_numpy(frames), carried.original
                )
            return recording.output
        assert self._split.labels is not None
        labels = self._split.labels
        if self.updates_a_batch == 1 and not self._network.readout.held:
            return torch.from_numpy(labels[batch])
        return torch.from_numpy(labels[batch, self._answered(steps)])

    def _answered(self, steps: slice) -> slice:
        """The frames that those steps answer. A step that merges frames comes with the last of them."""
        merged = self._network.coding.frames_a_step
        start, stop, _ = steps.indices(self._network.steps)
        return slice((start + 1) * merged - 1, (stop + 1) * merged - 1)

    def _loss(self, output: Tensor, wanted: Tensor) -> Tensor:
        readout, wanted = self._network.readout, wanted.to(self._settings.device)
        if self._original:
            wanted = self._original.readout.running_scores(wanted)
            return (readout.running_scores(output) - wanted).square().mean()
        if readout.held:
            output = output.repeat_interleave(readout.held[0], dim=0)[: wanted.shape[1]]
            readout = readout.changed(held=None)
        return readout.loss(output, wanted, self._schedule.logit_range, self._loss_weights)

    def _losses(self, part: NDArray[np.int64], lane: int, chunk: Chunk | None) -> Iterator[Tensor]:
        """Terms whose gradients add up to that of the loss. Each is used before the next is made."""
        if chunk:
            carried = chunk.of(int(part[0]))
            output = self._run(part, self._randoms[lane], chunk.steps, carried).output
            yield self._loss(output, self._wanted(part, chunk.steps, carried))
        elif len(self._chunks) == 1:
            recording = self.run(part, lane)
            loss, penalty = self.loss(recording, part), self._schedule.sending_penalty
            yield loss + penalty * sending_share(self.layers, recording) if penalty else loss
        else:
            yield from self._losses_in_two_passes(part, self._randoms[lane])

    def _losses_in_two_passes(
        self, part: NDArray[np.int64], random: Randomness
    ) -> Iterator[Tensor]:
        """The loss needs the whole output, so a first pass keeps only that. A second repeats it."""
        seed = random.stream.integers(2**32, size=2).tolist()

        def outputs() -> Iterator[Tensor]:
            same, carried = Randomness(seed), Carried()
            return (self._run(part, same, steps, carried).output for steps in self._chunks)

        with torch.no_grad():
            whole = torch.cat(list(outputs())).requires_grad_()
        if self._original:
            carried = Carried()
            wanted = torch.cat([self._wanted(part, steps, carried) for steps in self._chunks])
        else:
            wanted = self._wanted(part, _ALL_STEPS, Carried())
        (slope,) = torch.autograd.grad(self._loss(whole, wanted), whole)
        for steps, output in zip(self._chunks, outputs(), strict=True):
            yield (output * slope[steps]).sum()

    def add_gradients(
        self, batch: NDArray[np.int64], pool: Executor | None = None, chunk: Chunk | None = None
    ) -> None:
        """With a `pool`, each lane takes a share. They are added in order, so the sum is always the same."""
        lanes = min(self.lanes, len(batch)) if pool else 1
        by_autograd = partial(self._gradients, chunk=chunk)
        find = self._chain_gradients if self._chain and lanes > 1 else by_autograd
        others = [pool.submit(find, batch[n::lanes], n, batch) for n in range(1, lanes) if pool]
        first = find(batch[::lanes], 0, batch)  # the first lane runs on this thread
        for found in [first, *(other.result() for other in others)]:
            for values in self.parameters:
                if (gradient := found.get(values)) is not None:
                    values.grad = gradient if values.grad is None else values.grad.add_(gradient)

    def _chain_gradients(
        self, share: NDArray[np.int64], lane: int, batch: NDArray[np.int64]
    ) -> dict[Tensor, Tensor]:
        assert self._chain
        assert self._split.labels is not None
        random = self._randoms[lane]
        frames = self._frames(share, random, self._chunks[0]).numpy()
        counts = (self._sample_weights(share) / self._sample_weights(batch).sum()).astype(
            np.float32
        )
        return self._chain.gradients(frames, self._split.labels[share], counts, random)

    def _gradients(
        self, share: NDArray[np.int64], lane: int, batch: NDArray[np.int64], chunk: Chunk | None
    ) -> dict[Tensor, Tensor]:
        """A large network takes its share in parts: the system is slow to hand out large arrays."""
        parts = -(-len(share) // _samples_a_part(self._network))
        found: dict[Tensor, Tensor] = {}
        steps = chunk.steps if chunk else _ALL_STEPS
        whole = self._sample_weights(batch, steps).sum()
        for part in np.array_split(share, parts) if parts > 1 else [share]:
            # The loss is the part's own weighted mean, so it counts by the part's share of the weight.
            weight = float(self._sample_weights(part, steps).sum() / (whole or 1))
            for loss in self._losses(part, lane, chunk):
                self._gather(loss, weight, found)
        return found

    def _gather(self, loss: Tensor, weight: float, found: dict[Tensor, Tensor]) -> None:
        factor = torch.full_like(loss, weight)
        gradients = torch.autograd.grad(loss, self.parameters, factor, allow_unused=True)
        for values, gradient in zip(self.parameters, gradients, strict=True):
            if gradient is not None:
                # Fused Adam reads a gradient in its parameter's memory order.
                is_alike = gradient.stride() == values.stride()
                gradient = gradient if is_alike else torch.empty_like(values).copy_(gradient)
                found[values] = found[values] + gradient if values in found else gradient

    def _sample_weights(
        self, samples: NDArray[np.int64], steps: slice = _ALL_STEPS
    ) -> NDArray[np.floating]:
        """How much each sample counts in the loss. Imitating an original takes no account of classes."""
        by_class, labels = self._split.class_weights, self._split.labels
        if labels is not None and self._split.has_step_classes and not self._original:
            labels = labels[samples, self._answered(steps)]
            by_step = 1.0 if by_class is None else by_class.take(labels)
            return np.asarray((by_step * (labels != UNLABELLED)).sum(axis=1))
        if by_class is None or labels is None or self._original:
            return np.ones(len(samples))
        return by_class.take(labels[samples])

    def network(self) -> Network:
        if not all(torch.isfinite(values).all() for values in self.parameters):
            raise CheckError(
                "Training diverged: the weights became NaN or infinite.",
                "Check the scale of the inputs (--normalize).",
            )
        with torch.no_grad():
            present = [with_whole_delays(layer) for layer in self._present_layers()]
        layers = (
            _on(_mapped(layer, lambda values: values.detach().contiguous().clone()), "cpu")
            for layer in present
        )
        network, history = replace(self._network, layers=tuple(layers)), self._network.history
        if self._original:  # it has only learnt to be what it was
            return network
        trained = history.trained or self._schedule.adopts
        network = network.remembering(trained=trained, rounds=history.rounds + 1)
        if (weights := self._split.class_weights) is None:
            return network
        return network.noting(Note("classes_weighted", most=float(weights.max())))

    def _raw(self, batch: NDArray[np.int64], steps: slice) -> NDArray[Any]:
        if len(self._chunks) == 1:
            return self._split.inputs[batch]
        merged = self._network.coding.frames_a_step
        return self._split.inputs[batch, steps.start * merged : steps.stop * merged]

    def _frames(self, batch: NDArray[np.int64], random: Randomness, chunk: slice) -> Tensor:
        coding, steps, schedule = self._network.coding, chunk.stop - chunk.start, self._schedule
        raw = self._raw(batch, chunk)
        if schedule.shifted_share:
            shift_images(raw, coding.sample_shape, schedule.shifted_share)
        if schedule.mirrored:
            mirror_images(raw, coding.sample_shape, every=2)
        # Fresh spikes each time, unlike in deployment; but an original must get the same ones.
        if coding.encoding == "rate" and not self._original:
            return random.spikes(torch.from_numpy(coding.scale(raw)), steps)
        frames = torch.from_numpy(coding.frames(raw, steps))
        if schedule.input_dropout:
            frames = random.dropout(frames, schedule.input_dropout)
        if schedule.input_noise:
            frames = frames + random.noise((steps, *frames.shape[1:]), schedule.input_noise)
        return frames


def lanes_for(network: Network, schedule: Schedule, settings: TrainingSettings) -> int:
    """Among how many threads a batch is shared. Python's own work does not shrink with more of them."""
    if settings.device != "cpu":
        return 1
    is_constant = network.coding.encoding == "direct" and not schedule.input_noise
    products = sum(
        c.weight.numel()
        // layer.channels
        * layer.size
        * (1 if is_constant and c.source < 0 else _steps_at_once(network))
        for layer in network.layers
        for c in layer.learned
    )
    worthwhile = round(math.sqrt(schedule.batch_size * products / _PRODUCTS_WORTH_A_THREAD))
    return max(1, min(worthwhile, thread_count(), schedule.batch_size // _FEWEST_IN_A_LANE))


def memory_to_train(network: Network, schedule: Schedule, settings: TrainingSettings) -> int:
    """Bytes, beyond the network and the data. Another device has memory of its own."""
    if settings.device != "cpu":
        return 0
    weights = sum(c.weight.numel() for layer in network.layers for c in layer.learned)
    lanes = lanes_for(network, schedule, settings)
    samples = min(schedule.batch_size, lanes * _samples_a_part(network))
    steps = _steps_at_once(network)
    inputs = network.sizes[0] * (1 if network.coding.encoding == "direct" else steps)
    values = inputs + _VALUES_A_NEURON * steps * sum(network.sizes[1:])
    return 4 * ((_VALUES_A_WEIGHT + lanes) * weights + samples * values)


def take_gradient(values: Tensor) -> Tensor:
    """The gradient so far, which is then cleared. Feedback has none in a network of one step."""
    gradient, values.grad = values.grad, None
    return torch.zeros_like(values) if gradient is None else gradient


def _samples_a_part(network: Network) -> int:
    return batch_size_for(_steps_at_once(network), network.sizes[1:])


def _steps_at_once(network: Network) -> int:
    return -(-network.steps // len(chunk_steps(network)))


def _learnt_constants(network: Network) -> dict[int, Tensor]:
    """By layer. Like all of a neuron's constants, they stay on the CPU."""
    found = {index: layer.neuron.learnt_constants() for index, layer in enumerate(network.layers)}
    return {index: x.requires_grad_() for index, x in found.items() if x is not None}


def _loss_weights(split: Split, device: str) -> Tensor | None:
    """A regression's errors are measured in each output's own spread, as R² measures them."""
    if split.continuous:
        variance = variance_of(torch.as_tensor(split.labels))
        return (1 / variance.where(variance > 0, variance.max() or 1.0)).float().to(device)
    return None if split.class_weights is None else torch.tensor(split.class_weights, device=device)


def _trainable(layer: Layer, device: str) -> Layer:
    """A copy that takes gradients, with its weights in the memory order that their product reads."""
    laid_out = _on(layer, device).with_learned(
        lambda c: by_source(c.weight) if suits_skipping(c.pattern, c.weight) else c.weight
    )
    return _mapped(laid_out, lambda values: values.clone().requires_grad_())


def _mapped(layer: Layer, change: Callable[[Tensor], Tensor]) -> Layer:
    """With `change` applied to all that is trained."""
    if not layer.learned:
        return layer
    changed = layer.with_learned(lambda connection: change(connection.weight))
    return replace(changed, bias=change(layer.bias), chip_scale=None)


def _on(layer: Layer, device: str) -> Layer:
    incoming = tuple(replace(c, weight=c.weight.to(device)) for c in layer.incoming)
    return replace(layer, incoming=incoming, bias=layer.bias.to(device))
