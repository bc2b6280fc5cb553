"""Measurements that the paper makes on a trained network, and its non-spiking references."""

from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import cross_entropy, linear

from cqp_deploy.data.dataset import Dataset
from cqp_deploy.ir.network import Network
from cqp_deploy.ir.surgery import masked
from cqp_deploy.passes.prune.by_columns import criticality_of, solve_for
from cqp_deploy.passes.prune.plan import PruningPlan
from cqp_deploy.passes.prune.scores import column_magnitude, keep_best
from cqp_deploy.passes.truncate import decision_step, step_profile
from cqp_deploy.simulation.scoring import score
from cqp_deploy.support.errors import CheckError
from cqp_deploy.training.schedule import TrainingSettings, paper_schedule

_PAPER = PruningPlan(0, recipe="paper")


def measure_criticality(
    data: Dataset, network: Network, settings: TrainingSettings
) -> dict[str, Any]:
    values = criticality_of(network, data.train, _PAPER, settings)
    lit = np.logical_or.reduce(
        [split.inputs.any(axis=0) for split in (data.train, data.validation)]
    )
    return {"criticality": values.tolist(), "always_zero": int((~lit).sum())}


def measure_lesion(
    data: Dataset, network: Network, settings: TrainingSettings, tau: float
) -> dict[str, Any]:
    """Remove the inputs above tau, or as many random ones, with no fine-tuning."""
    hubs = criticality_of(network, data.train, _PAPER, settings) > tau
    shuffled = hubs[
        torch.randperm(len(hubs), generator=torch.Generator().manual_seed(settings.seed))
    ]
    return {
        "protected": int(hubs.sum()),
        "without_hubs": _accuracy_with(data, network, ~hubs),
        "without_random": _accuracy_with(data, network, ~shuffled),
    }


def measure_divergence(data: Dataset, network: Network) -> dict[str, Any]:
    divergence, _ = step_profile(network, data.validation)
    steps = decision_step(divergence)
    cut = score(replace(network, steps=steps), data.test)
    return {"divergence": divergence, "kl_steps": steps, "lost": score(network, data.test) - cut}


def measure_qp(
    data: Dataset, network: Network, plan: PruningPlan, settings: TrainingSettings
) -> dict[str, Any]:
    """The QP's mask, untuned: how much is lost by rounding, and how much by its objective?"""
    try:
        outcome = solve_for(network, data.train, plan, settings)
    except CheckError:
        return {"status": "infeasible"}
    mask = torch.tensor(outcome.mask)
    remaining = len(mask) - plan.removed(len(mask))
    return {
        "protected": outcome.protected,
        "sparsity": float((mask <= 0.5).float().mean()),
        "near_half": int(((mask - 0.5).abs() < 0.1).sum()),
        "fractional": _accuracy_with(data, network, mask),
        "rounded": _accuracy_with(data, network, mask > 0.5),
        "exact_count": _accuracy_with(data, network, keep_best(mask, remaining)),
        "strongest": _accuracy_with(data, network, keep_best(column_magnitude(network), remaining)),
    }


def measure_sensitivity(
    data: Dataset, network: Network, layer: int, sparsity: float
) -> dict[str, Any]:
    weight = network.layers[layer].matrix
    keep = keep_best(weight.abs(), weight.numel() - PruningPlan(sparsity).removed(weight.numel()))
    masks = [keep if index == layer else None for index in range(len(network.layers))]
    return {"accuracy": score(masked(network, masks), data.test)}


def measure_logistic(data: Dataset) -> dict[str, Any]:
    from sklearn.linear_model import LogisticRegression

    model = LogisticRegression(max_iter=1000).fit(data.train.inputs, data.train.labels)
    return {"accuracy": float(model.score(data.test.inputs, data.test.labels))}


def measure_ann(data: Dataset, untrained: Network, seed: int, epochs: int) -> dict[str, Any]:
    """The same layers with ReLU and no time axis, under the paper's protocol."""
    protocol = paper_schedule(epochs, 1e-3, cosine=True)
    generator = torch.Generator().manual_seed(seed)
    layers = [
        (x.matrix.clone().requires_grad_(), x.bias.clone().requires_grad_())
        for x in untrained.layers
    ]

    def forward(raw: np.ndarray, dropout: float) -> Tensor:
        signal = linear(torch.from_numpy(untrained.coding.scale(raw)), *layers[0])
        for _, following in pairwise(layers):
            kept = torch.rand(signal.shape, generator=generator) >= dropout
            signal = linear(signal.relu() * kept / (1 - dropout), *following)
        return signal

    parameters = [values for layer in layers for values in layer]
    optimiser = torch.optim.Adam(
        parameters, protocol.learning_rate, weight_decay=protocol.weight_decay, fused=True
    )
    annealing = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, epochs)
    for _ in range(epochs):
        for batch in torch.randperm(len(data.train), generator=generator).split(
            protocol.batch_size
        ):
            chosen = data.train.select(batch.numpy())
            optimiser.zero_grad()
            cross_entropy(
                forward(chosen.inputs, protocol.dropout), torch.as_tensor(chosen.labels)
            ).backward()
            optimiser.step()
        annealing.step()
    predicted = forward(data.test.inputs, 0.0).argmax(dim=1).numpy()
    return {"accuracy": float(np.mean(predicted == data.test.labels))}


def _accuracy_with(data: Dataset, network: Network, columns: Tensor) -> float:
    others = [None] * (len(network.layers) - 1)
    return score(masked(network, [columns, *others]), data.test)
