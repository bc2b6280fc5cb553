"""Try a change to a network, keep it if it helps, and record what it gained or cost."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Generic, TypeVar

from torch import Tensor

from cqp_deploy.data.dataset import Dataset, Split
from cqp_deploy.ir.history import Attempt
from cqp_deploy.ir.network import Network
from cqp_deploy.ir.topology import Dialect
from cqp_deploy.passes.care import USUAL_CARE, Care
from cqp_deploy.simulation.scoring import standard_error, weighted_scores
from cqp_deploy.simulation.workload import affordable
from cqp_deploy.support.notes import Note
from cqp_deploy.training.loop import train_weights
from cqp_deploy.training.schedule import Schedule, TrainingSettings

_Candidate = TypeVar("_Candidate")
_PASSES_OF_TUNING = 5 / 16  # a sample takes five runs, and tuning may last sixteen calibrations
_SMALLEST_BATCH, _FEWEST_UPDATES = 8, 40


@dataclass(frozen=True)
class Bar:
    """A change clears it if its mean gain, less `errors` standard errors, is above `gain`.

    `Bar(0.02)` asks for a gain of over 2 points. `Bar(-0.02, errors=2)` allows a loss of 2 points,
    even if the samples were lucky. `Bar(-0.02, errors=-2)` allows 2 points beyond what bad luck explains.
    """

    gain: float = 0.0
    errors: float = 0.0

    def is_cleared(self, gains: Tensor) -> bool:
        vouched = float(gains.mean()) - self.errors * standard_error(gains)
        return vouched > self.gain if self.gain >= 0 else vouched >= self.gain


class Trial(Generic[_Candidate]):
    """Holds the best candidate so far. `judge` gives a score for each sample, or one for all."""

    def __init__(
        self,
        start: _Candidate,
        judge: Callable[[_Candidate], Tensor],
        record: list[Attempt],
        allows: Callable[[_Candidate], bool] = lambda _: True,
    ) -> None:
        self.best, self._scores = start, judge(start)
        self._judge, self._record, self._allows = judge, record, allows

    @property
    def score(self) -> float:
        return float(self._scores.mean())

    def attempt(self, remedy: str, candidate: _Candidate | None, *bars: Bar) -> bool:
        """Keep `candidate` if it clears all bars; without any, if it is better at all."""
        if candidate is None:
            return False
        scores = self._judge(candidate)
        helps = all(bar.is_cleared(scores - self._scores) for bar in bars or (Bar(),))
        kept = helps and self._allows(candidate)
        self._record.append(Attempt(remedy, self.score, float(scores.mean()), kept))
        if kept:
            self.best, self._scores = candidate, scores
        return kept


@dataclass(frozen=True)
class Workbench:
    """What the passes that tune share. `allows` says whether the back end can express a network."""

    data: Dataset
    settings: TrainingSettings
    dialect: Dialect = field(default_factory=Dialect)
    allows: Callable[[Network], bool] = lambda _: True
    care: Care = USUAL_CARE
    record: list[Attempt] = field(default_factory=list)

    def tuned(self, network: Network, schedule: Schedule, title: str, **options: Any) -> Network:
        """On the training split. `options` are those of `train_weights`."""
        return train_weights(network, self.data.train, schedule, self.settings, title, **options)

    def tuned_unasked(
        self, network: Network, schedule: Schedule, title: str, **options: Any
    ) -> Network:
        """As `tuned`, but an export does not spend hours on it: a large network sees fewer samples."""
        own = schedule.suited_to(network)
        samples = min(len(self.data.train), own.epoch_samples or len(self.data.train))
        whole = own.epochs * max(samples, own.min_batches * own.batch_size)
        if (most := affordable(network, whole, _PASSES_OF_TUNING)) == whole:
            return self.tuned(network, schedule, title, **options)
        size = min(own.batch_size, max(_SMALLEST_BATCH, most // _FEWEST_UPDATES))
        short = replace(
            schedule, epochs=1, batch_size=size, min_batches=most // size, epoch_samples=most
        )
        tuned = self.tuned(network, short, title, **options)
        return tuned.noting(Note("tuning_shortened", samples=most, whole=whole))

    def holding_out(self) -> tuple["Workbench", Split]:
        """A workbench whose tuning never sees some samples, and those samples."""
        train, held_out = self.data.train_and_held_out()
        return replace(self, data=replace(self.data, train=train)), held_out

    def trial(
        self, start: Network, judge: Callable[[Network], Tensor] | None = None
    ) -> Trial[Network]:
        """By default on the validation labels, where giving up a rare class is no gain."""
        judge = judge or (lambda network: weighted_scores(network, self.data.validation))
        return Trial(start, judge, self.record, self.allows)
