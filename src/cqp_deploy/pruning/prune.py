"""The pruning stage: the first layer to a sparsity, then all layers to a fit."""

from dataclasses import replace

from cqp_deploy.data.dataset import Split
from cqp_deploy.errors import CheckError
from cqp_deploy.model.network import Network
from cqp_deploy.model.surgery import remembering_original, with_unit_thresholds
from cqp_deploy.pruning.first_layer import Pruned, criticality_of, prune_first_layer
from cqp_deploy.pruning.plan import Plan
from cqp_deploy.pruning.to_fit import Budget, prune_to_fit
from cqp_deploy.record import Record
from cqp_deploy.training.schedule import Context


class InputMap(Record):
    """`criticality` has a value for each input of the unpruned network, if there were labels."""

    sample_shape: tuple[int, ...]
    kept: list[int]
    criticality: list[float] | None


def prune_network(
    network: Network, train: Split, plan: Plan, budget: Budget, context: Context
) -> Pruned:
    if plan.sparsity == 0 and not budget.is_set:
        return Pruned(network)
    budget.check_depth(network)
    network = with_unit_thresholds(remembering_original(network))
    network = replace(network, history=network.history.model_copy(update={"recipe": plan.recipe}))
    pruned = prune_first_layer(network, train, plan, context)
    network = prune_to_fit(pruned.network, train, budget, plan, context)
    for layer in network.layers:
        if not layer.weight.any():
            raise CheckError(f"Pruning left layer '{layer.name}' with no synapses.", "Prune less.")
    return replace(pruned, network=network)


def input_map(network: Network, train: Split, context: Context) -> InputMap:
    baseline, criticality = with_unit_thresholds(network.baseline), None
    if train.labels is not None:
        criticality = [0.0] * baseline.coding.features
        values = criticality_of(baseline, train, Plan(0, recipe=network.history.recipe), context)
        for index, value in zip(baseline.coding.kept.tolist(), values.tolist(), strict=True):
            criticality[index] = round(value, 4)
    kept = network.coding.kept.tolist()
    return InputMap(sample_shape=network.coding.sample_shape, kept=kept, criticality=criticality)
