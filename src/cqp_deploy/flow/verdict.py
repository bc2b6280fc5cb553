"""What a verdict rests on: a review of the answers, the stage at which a loss arose, and the price."""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import torch

from cqp_deploy.backends.backend import Bundle
from cqp_deploy.backends.verification import Raster, Verification
from cqp_deploy.data.dataset import Dataset, Split
from cqp_deploy.flow.deployment import Deployment
from cqp_deploy.hardware.costs.energy import EnergyReport, estimate_energy
from cqp_deploy.hardware.loading import COMPARED, load_profile
from cqp_deploy.hardware.profile import Profile
from cqp_deploy.ir.chip import ChipNetwork
from cqp_deploy.ir.network import Network
from cqp_deploy.review.answers import FEWEST_COMPARED, Concern, Review, review
from cqp_deploy.simulation.scoring import Scored, metrics

_POOR_AGREEMENT = 0.9
_CAUSES = {
    "imported": "Most was lost in the import: check --readout, --normalize, --encoding and --steps.",
    "pruned": "Most was lost in pruning: try a lower --sparsity, or looser limits.",
    "optimized": "Most was lost in the search: try a higher --min-accuracy or a lower --max-drop.",
    "adapted": "Most was lost to a nearest form (see the notes): try --subtract keep, or more --data.",
    "truncated": "Most was lost in cutting the steps: more training --data guards that better.",
    "quantized": "Most was lost in rounding: more labelled training --data lets it be tuned away.",
}


def remarks(
    network: Network | ChipNetwork, data: Dataset, before: Network | None = None
) -> dict[str, Any]:
    """The warnings and the notes of a command that scores `network`."""
    reviewed = review(network, data, before)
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


def price(bundle: Bundle, split: Split, profiles: Sequence[Profile] = ()) -> EnergyReport:
    """By default on the bundle's target, and on the profiles that every report compares."""
    target = bundle.manifest.target
    chosen = profiles or [target, *(load_profile(name) for name in COMPARED if name != target.name)]
    return estimate_energy(bundle.chip, bundle.baseline, split, chosen, bundle.manifest.sparse)


def review_of(deployment: Deployment, data: Dataset) -> Review:
    stages = deployment.stages
    scores = [each.score or 0.0 for each in stages]
    losses = {later.name: a - b for later, (a, b) in zip(stages[1:], pairwise(scores), strict=True)}
    if data.test.original is not None and data.test.labels is not None:
        theirs = metrics(torch.tensor(data.test.original), data.test)
        losses["imported"] = (Scored(**theirs).score or 0.0) - scores[0]
    worst = max(losses, key=lambda name: losses[name])
    cause = _CAUSES.get(worst, "") if losses[worst] > 0 else ""
    return review(
        deployment.chip, data, deployment.network.baseline, cause, list(_rounding(deployment))
    )


def _rounding(deployment: Deployment) -> Iterator[str]:
    found, network = deployment.quantization, deployment.network
    if all(layer.chip_scale for layer in network.layers):  # its own integers are the network
        return
    if (same := found.agreement.decisions) < _POOR_AGREEMENT and found.samples >= FEWEST_COMPARED:
        share = f"R² {same:.2f}" if network.readout.regression else f"{same:.0%} of the decisions"
        yield (
            f"Float and integer agree on only {share}. A few weights or voltages are far larger "
            "than the rest, or many answers are near ties. With labelled --data, the network is "
            "tuned for the chip's arithmetic."
        )
