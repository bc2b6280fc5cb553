"""The jobs that sweeps are made of. Test data scores each result, and steers nothing."""

from dataclasses import replace
from typing import Any

from cqp_deploy.data.dataset import Dataset
from cqp_deploy.hardware.costs.meter import measure
from cqp_deploy.hardware.profile import Target
from cqp_deploy.ir.network import Network
from cqp_deploy.passes.prune.by_columns import prune_columns
from cqp_deploy.passes.prune.columns import column_sparsity
from cqp_deploy.passes.prune.plan import PruningPlan
from cqp_deploy.passes.truncate import decision_step, step_profile
from cqp_deploy.simulation.scoring import score
from cqp_deploy.support.errors import CheckError
from cqp_deploy.training.new_network import train_dense
from cqp_deploy.training.schedule import TrainingSettings

_ENERGY_SAMPLES = 2000


def training_job(
    data: Dataset, untrained: Network, settings: TrainingSettings, epochs: int | None
) -> Network:
    return train_dense(untrained, data, settings, epochs)


def pruning_job(
    data: Dataset, network: Network, plan: PruningPlan, settings: TrainingSettings, target: Target
) -> dict[str, Any]:
    """Prune, then score and count the float network: at its own steps, and cut to T*."""
    try:
        pruned = prune_columns(network, data.train, plan, settings)
    except CheckError as error:
        return {
            "status": "infeasible" if "infeasible" in error.cause else "failed",
            "reason": error.cause,
        }
    network, counted = pruned.network, data.test.select(slice(_ENERGY_SAMPLES))
    cut = replace(network, steps=decision_step(step_profile(network, data.validation)[0]))
    cost, cut_cost = measure(network, counted, target), measure(cut, counted, target)
    return {
        "status": "done",
        "accuracy": score(network, data.test),
        "column_sparsity": column_sparsity(network),
        "synapses": network.synapses,
        "zombie_weights": pruned.zombie_weights,
        "synops": cost.synops,
        "dynamic_joules": cost.dynamic_joules,
        "kl_steps": cut.steps,
        "synops_at_kl_steps": cut_cost.synops,
        "dynamic_joules_at_kl_steps": cut_cost.dynamic_joules,
    }
