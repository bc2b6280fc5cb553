"""Drop the time steps that barely change the answer, and choose a period that the chip allows."""

from dataclasses import replace

import torch

from cqp_deploy.data.dataset import Dataset, Split
from cqp_deploy.ir.network import Network
from cqp_deploy.ir.readout import by_class
from cqp_deploy.ir.topology import Dialect, padding_needed
from cqp_deploy.passes.quantize.ranges import CALIBRATION_SAMPLES
from cqp_deploy.passes.remedies import Bar, Workbench
from cqp_deploy.simulation.recording import Recording
from cqp_deploy.simulation.scoring import sample_weights, summaries
from cqp_deploy.simulation.workload import affordable
from cqp_deploy.support.record import Record
from cqp_deploy.training.schedule import Schedule

_DECIDED_SHARE = 0.95
_FREE_CUT_MARGIN = 0.001  # validation accuracy that T* may cost
_HALVED_PERIOD_MARGIN = 0.002  # and that half the period may, beyond sampling error
_MOST_STEPS_KEPT = 0.75
_SAME_ANSWERS = 0.995
_SCHEDULE = Schedule(epochs=5, dropout=0.05)


class Truncation(Record):
    """`divergence` is D_t for t = 2..T. `kl_steps` is the KL rule's T*; `steps` is what is deployed."""

    original_steps: int
    divergence: list[float]
    kl_steps: int
    guarded_steps: int
    steps: int
    period: int
    padding_steps: int
    stream: bool = False  # nothing is cut, and the steps are those of a recording

    def deployed(self, steps: int, period: int) -> "Truncation":
        timing = {"steps": steps, "period": period, "padding_steps": period - steps}
        return self.model_copy(update=timing)


def step_profile(network: Network, split: Split) -> tuple[list[float], list[float]]:
    """D_t = KL(p[t−1] ‖ p[t]) for t = 2..T, and the accuracy after each step (0 without labels)."""
    divergence, right = torch.zeros(network.steps - 1), torch.zeros(network.steps)
    if _keeps_its_steps(network):
        return divergence.tolist(), right.tolist()
    start, weights = 0, sample_weights(split).float()
    for scores in summaries(network, split, lambda recording: recording.running_scores):
        totals, samples = by_class(scores), scores.shape[1]
        log_p = totals.log_softmax(dim=-1)
        divergence += (log_p[:-1].exp() * (log_p[:-1] - log_p[1:])).sum(dim=(1, 2))
        part = slice(start, start + samples)
        if split.labels is not None:
            labels = torch.from_numpy(split.labels[part])
            right += ((network.readout.answers(totals) == labels) * weights[part]).sum(dim=1)
        start += samples
    return (divergence.clamp(min=0) / len(split)).tolist(), (right / len(split)).tolist()


def _keeps_its_steps(network: Network) -> bool:
    """Its answer belongs to its last step, or to every step."""
    return network.readout.regression or network.readout.classifies_steps


def decision_step(divergence: list[float]) -> int:
    """The first t whose running share of the divergence reaches 95%."""
    total, running = sum(divergence), 0.0
    for step, value in enumerate(divergence, start=2):
        running += value
        if total > 0 and running >= _DECIDED_SHARE * total:
            return step
    return len(divergence) + 1


def truncate(
    network: Network, bench: Workbench, retrain: bool, keep_answers: bool = False
) -> tuple[Network, Truncation]:
    """Without labels nothing can guard the cut, so the steps stay as they are.

    `keep_answers` is for someone's own network. It may know the validation samples by heart, and
    then gets them right long before it would get new ones right.
    """
    record = time_record(network, bench.data)
    may_cut = "steps" not in bench.care.keep and not network.stream
    if may_cut and keep_answers and record.guarded_steps < network.steps:
        settled = _step_of_settled_answers(network, bench.data)
        record = record.model_copy(update={"guarded_steps": max(record.guarded_steps, settled)})
    cut = replace(network, steps=record.guarded_steps) if may_cut else network
    if may_cut and retrain and bench.data.labelled and not _keeps_its_steps(network):
        cut = _trained_for_period(network, cut, bench)
    elif cut.coding.encoding == "spikes":
        cut = _filling_its_period(network, cut, bench.dialect)
    return cut, record.deployed(cut.steps, bench.dialect.period_of(cut))


def _step_of_settled_answers(network: Network, data: Dataset) -> int:
    """From this step on, nearly all answers are those of the whole run. No labels are used."""
    more = max(0, affordable(network, CALIBRATION_SAMPLES) - len(data.validation))

    def are_final(recording: Recording) -> torch.Tensor:
        answers = network.readout.answers(by_class(recording.running_scores))
        return answers == answers[-1]

    splits = filter(len, (data.validation, data.train.spread(more)))
    same = torch.cat([x for split in splits for x in summaries(network, split, are_final)], dim=1)
    unsettled = (same.double().mean(dim=1) < _SAME_ANSWERS).nonzero()
    return int(unsettled.max()) + 2 if len(unsettled) else 1


def time_record(whole: Network, data: Dataset) -> Truncation:
    """T* of the network before its cut. It counts as uncut until `deployed` says otherwise."""
    if whole.stream:
        counts = ("original_steps", "kl_steps", "guarded_steps", "steps", "period")
        return Truncation(
            **dict.fromkeys(counts, whole.steps), divergence=[], padding_steps=0, stream=True
        )
    # Without labels nothing is cut, so the profile is only there to be shown.
    count = None if data.labelled else affordable(whole, len(data.validation))
    divergence, accuracies = step_profile(whole, data.validation.spread(count))
    kl_steps = decision_step(divergence)
    floor = accuracies[-1] - _FREE_CUT_MARGIN
    safe = (step for step in range(kl_steps, whole.steps + 1) if accuracies[step - 1] >= floor)
    return Truncation(
        original_steps=whole.steps,
        divergence=divergence,
        kl_steps=kl_steps,
        guarded_steps=next(safe) if data.labelled else whole.steps,
        steps=whole.steps,
        period=whole.steps,
        padding_steps=0,
    )


def without_padding(network: Network, dialect: Dialect) -> Network:
    """With the steps of the longest period that it can fill; unchanged if there is none."""
    if dialect.period_of(network) == network.steps + padding_needed(network):
        return network
    return half_period(network, dialect) or network


def half_period(network: Network, dialect: Dialect) -> Network | None:
    """With the most steps that fit in half its period, if any do."""
    if network.stream or network.readout.over_time == "each":  # every step is a part of the answer
        return None
    steps = dialect.period_of(network) // 2 - padding_needed(network)
    return replace(network, steps=steps) if steps > 0 else None


def _filling_its_period(whole: Network, cut: Network, dialect: Dialect) -> Network:
    """The chip runs the whole period anyway, so a series loses no frame that would fit into it."""
    return replace(cut, steps=min(whole.steps, dialect.period_of(cut) - padding_needed(cut)))


def _trained_for_period(whole: Network, cut: Network, bench: Workbench) -> Network:
    """Padding is paid for and brings nothing, so try the next period down before settling for it."""

    def tuned(network: Network) -> Network:
        return bench.tuned(network, _SCHEDULE, f"Training for {network.steps} steps")

    if (shorter := without_padding(cut, bench.dialect)) is cut:
        return cut
    # Retraining nearly always makes up for a few steps, so chance alone must not keep the padding.
    is_deep = shorter.steps < _MOST_STEPS_KEPT * cut.steps
    errors = 1 if is_deep else 2
    if is_deep and cut.coding.encoding == "spikes":  # a deep cut of a series discards input
        errors = 0
    trial, bar = bench.trial(whole), Bar(-_HALVED_PERIOD_MARGIN, -errors)
    if not trial.attempt("half the period", tuned(shorter), bar):
        trial = bench.trial(cut)
        trial.attempt("tuning for fewer steps", tuned(cut))
    return trial.best
