"""What a foreign model and its data leave open, and the one trial that settles it on labels."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, Generic, TypeVar

import numpy as np
from torch import Tensor

from cqp_deploy.data.dataset import Dataset
from cqp_deploy.data.matching import has_channels_last
from cqp_deploy.importers.imported import Imported
from cqp_deploy.importers.options import Options
from cqp_deploy.ir.binning import EventOrigin, EventValues
from cqp_deploy.ir.geometry import is_spatial
from cqp_deploy.ir.graph import input_shape
from cqp_deploy.ir.network import Network
from cqp_deploy.simulation.scoring import score_text, standard_error
from cqp_deploy.simulation.workload import affordable
from cqp_deploy.support.notes import Note

_Candidate = TypeVar("_Candidate")
_TRIAL_VALUES, _FEWEST_TRIED, _MOST_TRIED = 2**27, 200, 1000
_TRIAL_PASSES = 4  # one for each way to read the model, and there are seldom more


@dataclass(frozen=True)
class Interpretation:
    """One answer to each question that is open. With `unscaled`, pixels are not divided.

    With `channels_first`, a flat network gets its inputs as if the images had their channels first.
    """

    version: Imported
    events: EventValues | None = None
    time_last: bool = False
    unscaled: bool = False
    channels_first: bool = False
    event_origin: EventOrigin | None = None


@dataclass(frozen=True)
class Assumption:
    """`change` gives the interpretation that may be right instead, and `alternative` names it.

    `doubt` stands in the verdict if there are no labels to try it on.
    """

    alternative: Note
    change: dict[str, Any]
    doubt: Note | None = None


def open_assumptions(
    usual: Interpretation, data: Dataset, options: Options
) -> Iterator[Assumption]:
    """Those that neither the model nor a flag has settled, in the order in which they are tried."""
    version = usual.version
    if data.binning and data.binning.is_of_events:
        yield from _about_events(data, options)
    if (scale := data.full_scale) and not (options.normalize or version.has_whole_scaling):
        other = Note("with_division" if usual.unscaled else "without_division", scale=scale)
        is_guessed = data.binning and scale not in (1, 2**16 - 1)
        doubt = Note("white_untried", white=scale) if is_guessed else None
        yield Assumption(other, {"unscaled": not usual.unscaled}, doubt)
    if not data.binning and data.steps == math.prod(data.sample_shape):
        yield Assumption(Note("with_axes_swapped"), {"time_last": not usual.time_last})
    is_flat = not is_spatial(input_shape(version.layers)) and version.order is None
    if is_flat and has_channels_last(data.sample_shape):
        yield Assumption(Note("with_channels_first"), {"channels_first": True})


def _about_events(data: Dataset, options: Options) -> Iterator[Assumption]:
    """The origin is open only if the recordings begin well after time 0."""
    is_open = not options.event_origin and any(note.kind == "late_onsets" for note in data.notes)
    zero, counts = {"event_origin": "zero"}, {"events": "counts"}
    if is_open:
        yield Assumption(Note("with_origin_zero"), zero, Note("event_origin_untried"))
    if not options.events:
        yield Assumption(Note("with_event_counts"), counts, Note("event_counts_untried"))
    if is_open and not options.events:  # a model that needs both may gain nothing from either
        yield Assumption(Note("with_origin_zero_and_counts"), zero | counts)


def trial_of(data: Dataset, network: Network) -> Dataset:
    """Some training samples, as many as are quick to run. Test labels never decide anything."""
    count = _TRIAL_VALUES // (network.steps * sum(network.sizes))
    count = 16 if data.is_random else max(_FEWEST_TRIED, min(_MOST_TRIED, count))
    count = affordable(network, count, _TRIAL_PASSES)
    train = data.train.select(np.random.default_rng(0).permutation(len(data.train))[:count])
    validation, test = train.select(slice(1)), data.test.select(slice(1))
    return replace(data, train=train, validation=validation, test=test)


@dataclass(frozen=True)
class Outcome(Generic[_Candidate]):
    """The scores, as text, of the winner, of the usual candidate and of the worst."""

    winner: _Candidate
    won: str = ""
    usual: str = ""
    worst: str = ""


def hold_trial(
    scores: Mapping[_Candidate, Tensor | None],
    regression: bool,
    gain: float = 0.02,
    errors: float = 3,
) -> Outcome[_Candidate]:
    """`scores` has each candidate's score on each sample, or None if the samples have no labels.

    The first is the usual one. It wins unless another leads by `gain` and by `errors` standard errors.
    """
    usual = next(iter(scores))
    scored = {candidate: each for candidate, each in scores.items() if each is not None}
    if usual not in scored:
        return Outcome(usual)
    means = {candidate: float(each.mean()) for candidate, each in scored.items()}
    best = max(means, key=means.__getitem__)
    lead = scored[best] - scored[usual]
    winner = best if float(lead.mean()) > max(gain, errors * standard_error(lead)) else usual
    shown = (means[winner], means[usual], min(means.values()))
    return Outcome(winner, *(score_text(score, regression) for score in shown))
