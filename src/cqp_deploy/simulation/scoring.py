"""Run a float or an integer network over a split, and score it."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, TypeVar

import torch
from numpy.typing import NDArray
from pydantic import Field
from torch import Tensor
from typing_extensions import Self

from cqp_deploy.data.dataset import Split
from cqp_deploy.ir.chip import ChipNetwork
from cqp_deploy.ir.network import Network
from cqp_deploy.ir.readout import UNLABELLED
from cqp_deploy.simulation import streams
from cqp_deploy.simulation.detection import Detection, detection_of
from cqp_deploy.simulation.float_model import simulate
from cqp_deploy.simulation.integer_model import (
    chain_output,
    dense_chain,
    simulate_chip,
)
from cqp_deploy.simulation.recording import Recording
from cqp_deploy.simulation.workload import batch_size_for, batches_at_once, make_room
from cqp_deploy.support.record import Record
from cqp_deploy.support.threads import in_order

HARMFUL_CHANGE = 0.05  # the share of answers that one conversion may change without a warning
_MOST_CLASSES = 256
_Summary = TypeVar("_Summary")


def recordings(network: Network | ChipNetwork, split: Split) -> Iterator[Recording]:
    return summaries(network, split, lambda recording: recording)


def summaries(
    network: Network | ChipNetwork, split: Split, summary: Callable[[Recording], _Summary]
) -> Iterator[_Summary]:
    """One for each batch, whose recording is freed before the next is made."""
    if isinstance(network, ChipNetwork):
        run, steps = partial(simulate_chip, network), network.period
    else:
        run, steps = partial(simulate, network), network.steps
    return over_batches(lambda raw: summary(run(raw)), split, steps, network.sizes)


def over_batches(
    work: Callable[[NDArray[Any]], _Summary], split: Split, steps: int, widths: Sequence[int]
) -> Iterator[_Summary]:
    batches = [batch.inputs for batch in split.batches(batch_size_for(steps, widths))]
    make_room(steps, widths)
    return in_order(work, batches, batches_at_once(steps, widths))


def traces_of(
    network: Network | ChipNetwork, split: Split, then: Callable[[Tensor], Tensor] = lambda x: x
) -> Iterator[Tensor]:
    """For each batch, `then` of what the readout takes. A stream's other layers are kept only in pieces."""
    if network.stream:
        return map(then, streams.traces(network, split))
    if isinstance(network, ChipNetwork) and dense_chain(network):
        # These batches are so quick that work in the caller's thread would hold the others up.
        batches = [batch.inputs for batch in split.batches(chain_batch_size(network))]
        return in_order(lambda batch: then(chain_output(network, batch)), batches)
    return map(then, summaries(network, split, lambda recording: recording.output))


def chain_batch_size(chip: ChipNetwork) -> int:
    is_constant = chip.coding.encoding == "direct"  # its input has only one step
    return batch_size_for(chip.steps, chip.sizes[1:] if is_constant else chip.sizes)


def outputs_of(network: Network | ChipNetwork, split: Split) -> Tensor:
    return torch.cat(list(traces_of(network, split, network.readout.scores)))


def answers_of(network: Network | ChipNetwork, split: Split) -> Tensor:
    readout = network.readout
    return torch.cat(list(traces_of(network, split, lambda x: readout.answers(readout.scores(x)))))


def sample_scores(answers: Tensor, wanted: Tensor) -> Tensor:
    """For each sample, 1 if its class is right and 0 if not. For values, its part in R².

    So the mean is the accuracy, or the mean R² of the outputs that vary. With a class on every step,
    it is the accuracy over all the steps that count, and a long series weighs more than a short one.
    """
    if not wanted.is_floating_point() and wanted.ndim > 1:
        return _step_scores(answers, wanted, wanted != UNLABELLED)
    if not wanted.is_floating_point():
        return (answers == wanted).double()
    errors, variance = (answers - wanted).double().square(), variance_of(wanted)
    if not variance.any():  # R² is undefined, so only an exact answer counts
        return (errors.flatten(1) == 0).all(dim=1).double()
    return 1 - (errors / variance)[..., variance > 0].flatten(1).mean(dim=1)


def _step_scores(answers: Tensor, wanted: Tensor, weights: Tensor) -> Tensor:
    usual = weights.sum(dim=1).double().mean()
    return ((answers == wanted) * weights).sum(dim=1) / (usual or 1.0)


def counted(answers: Tensor, labels: Tensor) -> tuple[Tensor, Tensor]:
    """Classes on every step as two flat lists, without the steps that have no label."""
    if labels.is_floating_point() or labels.ndim == 1:
        return answers, labels
    return answers[labels != UNLABELLED], labels[labels != UNLABELLED]


def decision_count(answers: Tensor) -> int:
    """One for each sample. With a class on every step, one more for each change of class."""
    has_steps = answers.ndim > 1 and not answers.is_floating_point()
    return len(answers) + (int(answers.diff().count_nonzero()) if has_steps else 0)


def variance_of(values: Tensor) -> Tensor:
    """Of each output, over all samples and steps."""
    return values.double().flatten(0, -2).var(dim=0, correction=0)


def sample_scores_of(network: Network | ChipNetwork, split: Split) -> Tensor:
    return sample_scores(answers_of(network, split), torch.as_tensor(split.labels))


def score(network: Network | ChipNetwork, split: Split) -> float:
    """The accuracy, or R²."""
    return float(sample_scores_of(network, split).mean())


def sample_weights(split: Split) -> Tensor:
    """How much each sample counts in a choice between networks. The mean is 1."""
    if split.class_weights is None:
        return torch.ones(len(split), dtype=torch.float64)
    weights = torch.from_numpy(split.class_weights[split.labels]).double()
    return weights / weights.mean()


def weighted(answers: Tensor, split: Split) -> Tensor:
    """`sample_scores`, in which each class counts by its weight."""
    labels = torch.as_tensor(split.labels)
    if not split.has_step_classes:
        return sample_scores(answers, labels) * sample_weights(split)
    weights = (labels != UNLABELLED).double()
    if split.class_weights is not None:
        weights *= torch.from_numpy(split.class_weights)[labels]
    return _step_scores(answers, labels, weights)


def weighted_scores(network: Network | ChipNetwork, split: Split) -> Tensor:
    return weighted(answers_of(network, split), split)


def weighted_score(network: Network | ChipNetwork, split: Split) -> float:
    """The score by which tuning is judged: giving up a rare class must not look like a gain."""
    return float(weighted_scores(network, split).mean())


def standard_error(values: Tensor) -> float:
    """Of the mean of one value for each sample."""
    return float(values.std(correction=0) / len(values) ** 0.5)


class Scored(Record):
    """A classifier has an accuracy, and a regression has R² and RMSE. Without labels, none is set.

    A detector also has its `detection`.
    """

    accuracy: float | None = None
    r2: float | None = None
    rmse: float | None = None
    detection: Detection | None = Field(default=None, exclude_if=lambda found: found is None)

    @property
    def score(self) -> float | None:
        return self.r2 if self.accuracy is None else self.accuracy

    def at_rate(self, rate: float | None, network: Network | ChipNetwork) -> Self:
        """With a detector's faults for an hour. `rate` counts samples, or the frames of a stream."""
        if rate is None or self.detection is None:
            return self
        steps_a_second = rate * (1 if network.stream else network.steps)
        return self.model_copy(update={"detection": self.detection.at_rate(steps_a_second)})


def metrics(answers: Tensor, split: Split, network: Network | ChipNetwork) -> dict[str, Any]:
    """The fields of `Scored`."""
    if split.labels is None:
        return {}
    wanted = torch.from_numpy(split.labels)
    mean = float(sample_scores(answers, wanted).mean())
    if network.is_detector:
        names, threshold = network.history.class_names, network.readout.threshold
        found = detection_of(answers.numpy(), split.labels, names, threshold)
        return {"accuracy": mean, "detection": found}
    if not split.continuous:
        return {"accuracy": mean}
    return {"r2": mean, "rmse": float((answers - wanted).double().square().mean().sqrt())}


def confusion(answers: Tensor, split: Split, classes: int) -> list[list[int]] | None:
    """A row for each true class and a column for each answer, unless there are too many to show."""
    if split.labels is None or split.continuous or classes > _MOST_CLASSES:
        return None
    answers, labels = counted(answers, torch.from_numpy(split.labels))
    pairs = labels * classes + answers
    return pairs.bincount(minlength=classes**2).view(classes, classes).tolist()


def metrics_of(network: Network | ChipNetwork, split: Split) -> dict[str, Any]:
    return {} if split.labels is None else metrics(answers_of(network, split), split, network)


def score_text(value: float, continuous: bool) -> str:
    return f"R² {value:.3f}" if continuous else f"{value:.2%}"
