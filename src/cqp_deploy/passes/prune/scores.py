"""Criticality and saliency, from the surrogate gradients of the training loss."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from cqp_deploy.ir.network import Network
from cqp_deploy.passes.prune.columns import Columns
from cqp_deploy.passes.remedies import Workbench
from cqp_deploy.training.centring import centre_gradients, mean_inputs
from cqp_deploy.training.learner import Learner, take_gradient
from cqp_deploy.training.schedule import Schedule

PAPER_BATCHES = 8


@dataclass(frozen=True, eq=False)
class Gradients:
    """Means over mini-batches. Each has the shape of its layer's `matrix`."""

    magnitude: list[Tensor]
    square: list[Tensor]


@dataclass(frozen=True, eq=False)
class Block:
    """Weights with a column for each source, and the means of |g| and g² over mini-batches."""

    weight: Tensor
    gradient: Tensor
    square: Tensor

    @classmethod
    def of(cls, columns: Columns, network: Network, measured: Gradients) -> "Block":
        means = columns.of(measured.magnitude), columns.of(measured.square)
        return cls(columns.weights(network), *means)

    @property
    def criticality(self) -> Tensor:
        """c_i: the ℓ1 norm of the gradient of column i, scaled so that it spans 0..1."""
        norms = self.gradient.sum(dim=0)
        span = norms.max() - norms.min()
        return (norms - norms.min()) / span if span > 0 else torch.ones_like(norms)

    @property
    def saliency(self) -> Tensor:
        """The paper's combined score, for single synapses and squared: w² · mean(g²).

        It estimates the loss that removing a synapse adds, so it compares across layers, and it adds
        up over the synapses of an input or a neuron.
        """
        return self.weight.square() * self.square


def gradients(network: Network, schedule: Schedule, bench: Workbench, batches: int) -> Gradients:
    learner = Learner(network, bench.data.train, schedule.suited_to(network), bench.settings)
    magnitude = [torch.zeros_like(layer.matrix) for layer in network.layers]
    square = [values.clone() for values in magnitude]
    means = mean_inputs(network, bench.data.train) if schedule.centred else {}
    whole_batches = -(-batches // learner.updates_a_batch)
    count = whole_batches * learner.updates_a_batch
    for batch, chunk in learner.lessons(whole_batches):
        with torch.enable_grad():
            learner.add_gradients(batch, chunk=chunk)
        centre_gradients(learner.layers, means)
        for index, layer in enumerate(learner.layers):
            gradient = layer.side_by_side([take_gradient(c.weight) for c in layer.learned]).cpu()
            magnitude[index] += gradient.abs() / count
            square[index] += gradient.square() / count
            layer.bias.grad = None
    return Gradients(magnitude, square)


def comparable_gradients(
    network: Network, schedule: Schedule, bench: Workbench, batches: int
) -> Gradients:
    """For ranking across layers. Surrogate gradients grow each time that they circle through
    feedback, so the layers after a recurrent one would seem worthless.
    """
    return gradients(network, replace(schedule, through_feedback=False), bench, batches)


def layer_blocks(network: Network, measured: Gradients) -> list[Block]:
    matrices = (layer.matrix for layer in network.layers)
    return list(map(Block, matrices, measured.magnitude, measured.square))


def synapse_saliency(network: Network, measured: Gradients) -> list[Tensor]:
    return [block.saliency for block in layer_blocks(network, measured)]


def keep_best(scores: Tensor, count: int) -> Tensor:
    """A mask of exactly the `count` highest scores. Of equals, the lower index goes first."""
    keep = torch.ones(scores.numel(), dtype=torch.bool)
    keep[scores.flatten().argsort(stable=True)[: scores.numel() - count]] = False
    return keep.view(scores.shape)
