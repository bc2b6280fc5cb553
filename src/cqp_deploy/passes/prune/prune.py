"""The pruning stage: columns to a sparsity, then all layers to a fit."""

from dataclasses import replace

from torch import Tensor

from cqp_deploy.data.dataset import Dataset, Split
from cqp_deploy.hardware.chip_limits import ChipLimits
from cqp_deploy.ir.network import Network
from cqp_deploy.ir.surgery import free_to_be_sparse, remembering_original, with_unit_thresholds
from cqp_deploy.passes.prune.by_columns import Pruned, criticality_of, prune_columns
from cqp_deploy.passes.prune.columns import prunable_columns
from cqp_deploy.passes.prune.plan import PruningPlan
from cqp_deploy.passes.prune.to_fit import prune_to_fit
from cqp_deploy.passes.relays import with_relays
from cqp_deploy.simulation.scoring import score_text, standard_error, weighted_credits
from cqp_deploy.support.errors import CheckError
from cqp_deploy.support.record import Record
from cqp_deploy.training.schedule import TrainingSettings

_GENTLER_SPARSITIES = (0.5, 0.25)
_FREE_LOSS = 0.005
_WORST_LOSS, _STANDARD_ERRORS = 0.02, 2


class InputMap(Record):
    """`criticality` has a value for each input of the unpruned network, if there were labels.

    A kernel has columns of its own, so a convolutional network has none.
    """

    sample_shape: tuple[int, ...]
    kept: list[int]
    criticality: list[float] | None
    names: tuple[str, ...] = ()  # of all inputs, where a table's header gave them


def prune_network(
    network: Network,
    train: Split,
    plan: PruningPlan,
    limits: ChipLimits,
    settings: TrainingSettings,
) -> Pruned:
    if plan.sparsity == 0 and not limits.is_set:
        return Pruned(network)
    limits.check_depth(network)
    network = free_to_be_sparse(with_relays(with_unit_thresholds(remembering_original(network))))
    network = replace(network, history=network.history.model_copy(update={"recipe": plan.recipe}))
    pruned = prune_columns(network, train, plan, settings)
    network = prune_to_fit(pruned.network, train, limits, plan, settings)
    for layer in network.layers:
        if not layer.is_fed:
            raise CheckError(f"Pruning left layer '{layer.name}' with no synapses.", "Prune less.")
    return replace(pruned, network=network)


def prune_while_free(
    network: Network,
    data: Dataset,
    plan: PruningPlan,
    limits: ChipLimits,
    settings: TrainingSettings,
) -> tuple[Network, float]:
    """To the plan's sparsity, or to the first lower one that keeps the validation score; and which."""
    wanted = weighted_credits(network, data.validation)
    for sparsity in (plan.sparsity, *_GENTLER_SPARSITIES):
        pruned = prune_network(
            network, data.train, replace(plan, sparsity=sparsity), limits, settings
        )
        reached = weighted_credits(pruned.network, data.validation)
        if is_free(wanted - reached):
            return pruned.network.noting(
                f"Without --sparsity, {sparsity:.0%} of the columns were pruned: the most that was tried "
                "and that validation showed to keep the score."
            ), sparsity
    before, after = (score_text(float(each.mean()), data.continuous) for each in (wanted, reached))
    return network.noting(
        f"Nothing was pruned: {len(wanted):,} validation samples did not show that even {sparsity:.0%} "
        f"of the columns can go. They scored {before} before and {after} after. "
        "--sparsity prunes whatever that costs."
    ), 0.0


def is_free(lost: Tensor) -> bool:
    """Given each sample's loss of score. On a small split, lucky gains can hide a real loss."""
    mean, error = float(lost.mean()), standard_error(lost)
    return mean <= _FREE_LOSS and mean + _STANDARD_ERRORS * error <= _WORST_LOSS


def input_map(network: Network, train: Split, settings: TrainingSettings) -> InputMap:
    baseline, criticality = with_unit_thresholds(network.baseline), None
    first = prunable_columns(baseline)[:1]
    if train.labels is not None and first and first[0].are_inputs:
        criticality = [0.0] * baseline.coding.features
        values = criticality_of(
            baseline, train, PruningPlan(0, recipe=network.history.recipe), settings
        )
        for index, value in zip(baseline.coding.kept.tolist(), values.tolist(), strict=True):
            criticality[index] = round(value, 4)
    kept = network.coding.kept.tolist()
    return InputMap(
        sample_shape=network.coding.sample_shape,
        kept=kept,
        criticality=criticality,
        names=network.history.input_names,
    )
