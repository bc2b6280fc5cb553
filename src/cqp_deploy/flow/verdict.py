"""What a verdict rests on: a review of the answers, the cause of a loss, and the price."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from cqp_deploy.backends.backend import Bundle
from cqp_deploy.backends.verification import Raster, Verification
from cqp_deploy.data.dataset import Dataset, Split
from cqp_deploy.explaining.stored import stored_cause
from cqp_deploy.flow.deployment import Deployment, ExportSettings
from cqp_deploy.hardware.costs.energy import EnergyReport, estimate_energy
from cqp_deploy.hardware.costs.power import power_at
from cqp_deploy.hardware.loading import COMPARED, load_profile
from cqp_deploy.hardware.profile import Profile
from cqp_deploy.ir.chip import ChipNetwork
from cqp_deploy.ir.network import Network
from cqp_deploy.passes.spread import spread
from cqp_deploy.review.answers import TOO_FEW_TO_TELL, Review, review
from cqp_deploy.review.comparison import Concern, mean_score
from cqp_deploy.search.goal import Optimization
from cqp_deploy.simulation.scoring import answers_of, score_text
from cqp_deploy.simulation.workload import affordable
from cqp_deploy.support.notes import Note

PRICED_SAMPLES = 1000  # by `export`
_POOR_AGREEMENT, _FEWEST_COMPARED = 0.9, 10
_MORE_ENERGY = 1.01
_SAMPLES, _NEEDS_NO_CAUSE = 500, 0.97


def review_stored(
    network: Network | ChipNetwork, data: Dataset, before: Network | None = None
) -> Review:
    """For a model or a bundle that is not being exported now."""
    return review(network, data, before, partial(stored_cause, network, before, data.test))


def remarks(
    network: Network | ChipNetwork, data: Dataset, before: Network | None = None
) -> dict[str, Any]:
    """The warnings and the notes of a command that scores `network`."""
    reviewed = review_stored(network, data, before)
    return {
        "warnings": tuple(Concern(text=warning.text) for warning in reviewed.warnings),
        "notes": reviewed.among(network.history.noting(*data.notes).notes),
    }


def renumbered(
    verification: Verification, rasters: list[Raster], test: Split, count: int | None
) -> tuple[Verification, list[Raster]]:
    """Lava ran `test.spread(count)` and counted in that, but the user counts in all of `test`."""
    numbers = Split(np.arange(len(test)), None).spread(count).inputs.tolist()
    if first := verification.first_mismatch:
        first = first.model_copy(update={"sample": numbers[first.sample]})
    rasters = [raster.model_copy(update={"sample": numbers[raster.sample]}) for raster in rasters]
    return verification.model_copy(update={"first_mismatch": first}), rasters


def price(
    bundle: Bundle, split: Split, profiles: Sequence[Profile] = (), rate: float | None = None
) -> EnergyReport:
    """By default on the bundle's target, and on the profiles that every report compares."""
    target = bundle.manifest.target
    chosen = profiles or [target, *(load_profile(name) for name in COMPARED if name != target.name)]
    return estimate_energy(
        bundle.chip, bundle.baseline, split, chosen, bundle.manifest.sparse, rate
    )


def more_energy(energy: EnergyReport, profile: str) -> Iterator[Note]:
    """A warning if the bundle costs more than its dense baseline, with the operation that grew most."""
    ours = energy.profiles[profile]
    dense, ratio = ours.baseline, 1 / (ours.reduction or 1.0)
    if ratio < _MORE_ENERGY:
        return
    added = {
        k: j - dense.joules_by_operation.get(k, 0) for k, j in ours.joules_by_operation.items()
    }
    extra, padding = ours.dynamic_joules - dense.dynamic_joules, energy.period - energy.steps
    why = Note("operation_grew", operation=max(added, key=added.__getitem__))
    if ours.padding_joules > extra / 2:
        why = Note("padding_costs", padding=padding, period=energy.period)
    yield Note("more_energy", share=ratio - 1, why=why)


def drop_exceeded(
    search: Optimization | None, deployment: Deployment, data: Dataset
) -> Iterator[Note]:
    """Test data chooses nothing, but the user must hear if it lost more than they allowed."""
    before, after = deployment.stages[0].score, deployment.stages[-1].score
    if not search or search.min_accuracy or not search.goal_met or before is None or after is None:
        return
    lost, allowed = 100 * (before - after), round(100 * (search.dense_accuracy - search.goal), 6)
    if lost > allowed + 1e-6:
        yield Note("drop_exceeded", samples=len(data.validation), lost=lost, allowed=allowed)


def too_slow(
    energy: EnergyReport, deployment: Deployment, aim: ExportSettings, data: Dataset
) -> Iterator[Note]:
    """More cores are advised only if they have been priced, and would keep up."""
    ours, chip = energy.profiles[aim.limits.target.name], deployment.chip
    if ours.real_time is not False or energy.rate is None:
        return
    remedy = Note("too_slow_on_any_cores")
    if aim.objective != "latency" and aim.backend.spreads:
        sparse = deployment.placement.sparse
        wider, cost, _ = spread(chip, data.validation, aim.limits, "latency", sparse)
        if wider is not chip and power_at(energy.rate, cost, wider).real_time:
            remedy = Note("more_cores_keep_up", cores=cost.cores)
    yield Note(
        "too_slow", most=ours.max_rate, inputs=energy.inputs, rate=energy.rate, remedy=remedy
    )


def review_of(deployment: Deployment, data: Dataset) -> tuple[Deployment, Review]:
    chip, found, explainer = deployment.chip, deployment.quantization, deployment.explainer
    reviewed = review(chip, data, deployment.network.baseline, explainer.cause, is_export=True)
    # A pruned network may differ from its original, but not from its own float form.
    is_poor = found.agreement.decisions < _POOR_AGREEMENT and found.samples >= _FEWEST_COMPARED
    if is_poor and not chip.unpruned:
        same = score_text(found.agreement.decisions, chip.readout.regression)
        why = explainer.cause(of_score=False, stage="rounding")
        reviewed = reviewed.warning(Note("rounding_differs", agreement=same, cause=why))
    return replace(deployment, chip=_with_its_agreement(deployment, data)), reviewed


def _with_its_agreement(deployment: Deployment, data: Dataset) -> ChipNetwork:
    """To compare later data with. It is from validation samples: test data leaves no trace in a bundle."""
    chip = deployment.chip
    split = data.validation.spread(affordable(chip, _SAMPLES))
    if data.is_random or len(split) < TOO_FEW_TO_TELL:
        return chip
    ours, theirs = answers_of(chip, split), answers_of(deployment.network.baseline, split)
    agreement = mean_score(ours, theirs) if ours.shape == theirs.shape else None
    is_close = agreement is None or agreement >= _NEEDS_NO_CAUSE
    cause = "" if is_close else replace(deployment.explainer, split=split).cause(of_score=False)
    return replace(chip, agreement=agreement, cause=cause)
