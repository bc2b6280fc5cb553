"""CQP and its baselines: rounds of scoring, pruning and fine-tuning on the first layer."""

from dataclasses import dataclass, replace
from fractions import Fraction

import torch
from torch import Tensor

from cqp_deploy.data.dataset import Split
from cqp_deploy.ir.network import Network
from cqp_deploy.ir.surgery import keep_inputs, with_layer, without_unused
from cqp_deploy.passes.prune import scores
from cqp_deploy.passes.prune.plan import UNSTRUCTURED, PruningPlan
from cqp_deploy.passes.prune.qp import PAPER_TAU, QpOutcome, rounded, solve_qp
from cqp_deploy.support.errors import CheckError
from cqp_deploy.support.progress import track
from cqp_deploy.training.loop import train_weights
from cqp_deploy.training.schedule import Schedule, TrainingSettings


@dataclass(frozen=True, eq=False)
class Pruned:
    """`zombie_weights` came back to life in the last round, and were cut again at the end."""

    network: Network
    zombie_weights: int = 0
    qp: QpOutcome | None = None


def prune_first_layer(
    network: Network, train: Split, plan: PruningPlan, settings: TrainingSettings
) -> Pruned:
    """Pruned inputs stay as zero columns until the end, so each round scores as the paper does."""
    unstructured = plan.method in UNSTRUCTURED
    weight = network.layers[0].weight
    keep = weight != 0 if unstructured else torch.ones(weight.shape[1], dtype=torch.bool)
    total = network.coding.features * (len(weight) if unstructured else 1)
    if total - plan.removed(total) >= keep.sum():
        return Pruned(network)
    qp = None
    if plan.method == "qp":
        qp = solve_for(network, train, plan, settings)
        keep = rounded(qp)
    shares = plan.shares()
    for number, share in enumerate(track(shares, "Pruning"), start=1):
        remaining = total - plan.removed(total, share)
        if qp is None and remaining < keep.sum():
            ranking = _scores(network, train, plan, settings, share)
            # Masks only grow: what has gone ranks below everything else.
            keep = scores.keep_best(ranking.masked_fill(~keep, -torch.inf), remaining)
        network = _with_first_weight(network, network.layers[0].weight * keep)
        network = _fine_tune(network, keep, train, plan.schedule(number == len(shares)), settings)
    zombies = int((network.layers[0].weight * ~keep).count_nonzero())
    network = _with_first_weight(network, network.layers[0].weight * keep)
    return Pruned(
        without_unused(network) if unstructured else keep_inputs(network, keep), zombies, qp
    )


def criticality_of(
    network: Network, train: Split, plan: PruningPlan, settings: TrainingSettings
) -> Tensor:
    return scores.input_criticality(network, _gradients(network, train, plan, settings))


def solve_for(
    network: Network, train: Split, plan: PruningPlan, settings: TrainingSettings
) -> QpOutcome:
    gone = network.coding.features - len(network.coding.kept)
    return solve_qp(
        scores.column_magnitude(network),
        criticality_of(network, train, plan, settings),
        plan.removed(network.coding.features) - gone,
        PAPER_TAU if plan.tau is None else plan.tau,
        plan.qp_lambda,
    )


def _gradients(
    network: Network, train: Split, plan: PruningPlan, settings: TrainingSettings
) -> scores.Gradients:
    batches = scores.PAPER_BATCHES * (1 if plan.recipe == "paper" else 4)
    return scores.gradients(network, train, plan.schedule(), settings, batches)


def _scores(
    network: Network, train: Split, plan: PruningPlan, settings: TrainingSettings, share: Fraction
) -> Tensor:
    weight = network.layers[0].weight
    generator = torch.Generator().manual_seed(settings.seed)
    if plan.method in UNSTRUCTURED:
        return (
            weight.abs() if plan.method == "l1" else torch.rand(weight.shape, generator=generator)
        )
    measured = _gradients(network, train, plan, settings)
    criticality, magnitude = (
        scores.input_criticality(network, measured),
        scores.column_magnitude(network),
    )
    ranking = {
        "cqp": scores.importance(magnitude, criticality, plan.alpha),
        "magnitude": magnitude,
        "gradient": criticality,
        "saliency": scores.synapse_saliency(network, measured)[0][:, : len(magnitude)].sum(dim=0),
        "random": torch.rand(len(magnitude), generator=generator),
    }[plan.method]
    if plan.tau is None:
        return ranking
    protected = (criticality > plan.tau) & (magnitude > 0)
    remaining = network.coding.features - plan.removed(network.coding.features, share)
    if protected.sum() > remaining:
        raise CheckError(
            f"Pruning is infeasible: tau = {plan.tau} protects {int(protected.sum())} inputs, "
            f"and only {remaining} may stay.",
            "Raise --tau or lower --sparsity.",
        )
    return ranking.masked_fill(protected, torch.inf)


def _fine_tune(
    network: Network, keep: Tensor, train: Split, schedule: Schedule, settings: TrainingSettings
) -> Network:
    if keep.ndim == 2 or not schedule.zombie_guard:
        return train_weights(network, train, schedule, settings, "Fine-tuning")
    # Training on the surviving columns alone is faster, and leaves no place for a zombie.
    narrow = train_weights(keep_inputs(network, keep), train, schedule, settings, "Fine-tuning")
    weight = torch.zeros_like(network.layers[0].weight)
    weight[:, keep] = narrow.layers[0].weight
    layers = (replace(narrow.layers[0], weight=weight), *narrow.layers[1:])
    return replace(narrow, coding=network.coding, layers=layers)


def _with_first_weight(network: Network, weight: Tensor) -> Network:
    return with_layer(network, 0, replace(network.layers[0], weight=weight))
