"""Win back what a nearest form lost, and say what it cost."""

from dataclasses import replace

import torch
from torch import Tensor

from cqp_deploy.ir.network import Network
from cqp_deploy.passes.quantize.audit import agreement
from cqp_deploy.passes.remedies import Workbench
from cqp_deploy.simulation.scoring import score_text, summaries, weighted_score
from cqp_deploy.support.notes import Note
from cqp_deploy.training.schedule import Schedule

_ON_LABELS = Schedule(epochs=5, dropout=0.05, input_dropout=0.05, adopts=False)
_ON_OUTPUTS = Schedule(
    1, 7e-4, batch_size=16, min_batches=200, weight_decay=0.0, dropout=0.0, paced_by="weights"
)
_LONG = replace(_ON_LABELS, epochs=15)
_SMALL_LOSS, _LOSS_WORTH_LONG_TUNING = 0.02, 0.01


def recover(before: Network, adapted: Network, bench: Workbench, *, is_ours: bool) -> Network:
    """`is_ours` says that the network was trained here, on this data."""
    data, learns = bench.data, any(layer.learned for layer in adapted.layers)
    if not (data.labelled and learns):
        # Random input would teach it to answer on random input.
        best = _imitating(before, adapted, bench) if learns and not data.is_random else adapted
        same = agreement(before, best, data.validation)
        tuning = "" if best is adapted else Note("and_imitation")
        return best.noting(Note("changed_unlabelled", same=same, tuning=tuning))
    trial = bench.trial(adapted)
    was, became = weighted_score(before, data.validation), trial.score
    if pools_currents := any(layer.neuron.reads_currents for layer in before.layers):
        trial = bench.trial(_imitating(before, adapted, bench))
    if trial.best is adapted or trial.score < was - _SMALL_LOSS:
        tuned = bench.tuned_unasked(trial.best, _ON_LABELS, "Tuning for the chip")
        trial.attempt("tuning on labels", tuned)
        if is_ours and trial.score < was - _LOSS_WORTH_LONG_TUNING:
            tuned = bench.tuned_unasked(tuned, _LONG, "Tuning for longer")
            trial.attempt("longer tuning on labels", tuned)
    # An imported network may know the validation samples by heart. Then no tuning on labels beats it.
    if trial.best is adapted and became < was and not (is_ours or pools_currents):
        trial = bench.trial(_imitating(before, adapted, bench))
    return trial.best.noting(
        Note(
            "not_recovered" if trial.best is adapted else "recovered",
            measure="the validation score" if data.continuous else "validation accuracy",
            was=score_text(was, data.continuous),
            became=score_text(became, data.continuous),
            reached=score_text(trial.score, data.continuous),
        )
    )


def _imitating(before: Network, adapted: Network, bench: Workbench) -> Network:
    """Tuned toward the old outputs. They hold what the network learned from data that is not here."""
    apart, held_out = bench.holding_out()
    if not len(held_out):
        return adapted

    def outputs(network: Network) -> Tensor:
        return torch.cat([*summaries(network, held_out, lambda x: x.running_scores)], dim=1)

    wanted = outputs(before)
    trial = bench.trial(adapted, lambda network: -(outputs(network) - wanted).square().mean()[None])
    tuned = apart.tuned_unasked(adapted, _ON_OUTPUTS, "Matching the outputs", original=before)
    trial.attempt("tuning toward the old outputs", tuned)
    return trial.best
