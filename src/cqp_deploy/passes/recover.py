"""Win back what a nearest form lost, and say what it cost."""

from dataclasses import replace

import torch

from cqp_deploy.data.dataset import Dataset, Split
from cqp_deploy.ir.network import Network
from cqp_deploy.passes.quantize.audit import agreement
from cqp_deploy.simulation.scoring import merit, recordings, score_text
from cqp_deploy.training.loop import train_weights
from cqp_deploy.training.schedule import Schedule, TrainingSettings

_ON_LABELS = Schedule(epochs=5, dropout=0.05, input_dropout=0.05)
_ON_OUTPUTS = Schedule(
    1, 7e-4, batch_size=16, min_batches=200, weight_decay=0.0, dropout=0.0, paced_by="weights"
)
_LONG = replace(_ON_LABELS, epochs=15)
_SMALL_LOSS, _LOSS_WORTH_LONG_TUNING = 0.02, 0.01


def recover(
    before: Network, adapted: Network, data: Dataset, settings: TrainingSettings
) -> Network:
    learns = any(layer.learned for layer in adapted.layers)
    if not (data.labelled and learns):
        # Random input would teach it to answer on random input.
        best = (
            _imitating(before, adapted, data, settings)
            if learns and not data.is_random
            else adapted
        )
        same = agreement(before, best, data.validation)
        outcome = "and tuning toward the old outputs, " if best is not adapted else ""
        return best.noting(
            f"After those changes, {outcome}{same.decisions:.1%} of the decisions and {same.spikes:.1%} "
            "of the spikes are as before. With labelled --data the network would be tuned on that."
        )
    was, became = (merit(network, data.validation) for network in (before, adapted))
    best, reached = adapted, became
    if pools_currents := any(layer.max_of_currents for layer in before.layers):
        best = _imitating(before, adapted, data, settings)
        reached = merit(best, data.validation)
    if best is adapted or reached < was - _SMALL_LOSS:
        tuned = train_weights(best, data.train, _ON_LABELS, settings, "Tuning for the chip")
        if (recovered := merit(tuned, data.validation)) > reached:
            best, reached = tuned, recovered
        if before.history.trained and reached < was - _LOSS_WORTH_LONG_TUNING:
            tuned = train_weights(tuned, data.train, _LONG, settings, "Tuning for longer")
            if (recovered := merit(tuned, data.validation)) > reached:
                best, reached = tuned, recovered
    # An imported network may know the validation samples by heart. Then no tuning on labels beats it.
    if best is adapted and became < was and not (before.history.trained or pools_currents):
        best = _imitating(before, adapted, data, settings)
        reached = merit(best, data.validation)
    first, second, third = (score_text(value, data.continuous) for value in (was, became, reached))
    outcome = "and tuning did not raise it" if best is adapted else f"and tuning to {third}"
    measure = "the validation score" if data.continuous else "validation accuracy"
    return best.noting(f"Those changes took {measure} from {first} to {second}, {outcome}.")


def _imitating(
    before: Network, adapted: Network, data: Dataset, settings: TrainingSettings
) -> Network:
    """Tuned toward the old outputs. They hold what the network learned from data that is not here."""
    title = "Matching the outputs"
    train, held_out = data.train_and_held_out()
    if not len(held_out):
        return adapted
    tuned = train_weights(adapted, train, _ON_OUTPUTS, settings, title, original=before)
    tuned = replace(tuned, history=adapted.history)  # it is still its owner's, not to be retrained
    return min(adapted, tuned, key=lambda network: _distance(network, before, held_out))


def _distance(network: Network, other: Network, split: Split) -> float:
    one, two = (
        torch.cat([r.running_scores for r in recordings(n, split)], 1) for n in (network, other)
    )
    return float((one - two).square().mean())
