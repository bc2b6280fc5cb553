"""A network's answers on the test samples, held against the labels and against the original's."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from cqp_deploy.data.dataset import Dataset
from cqp_deploy.ir.chip import ChipNetwork
from cqp_deploy.ir.network import Network
from cqp_deploy.review.class_order import other_class_order
from cqp_deploy.review.inputs import input_problems
from cqp_deploy.simulation.scoring import answers_of, recordings, sample_scores, score_text
from cqp_deploy.support.notes import Note
from cqp_deploy.support.record import Record

_LOSS, _RECALL_LOSS = 0.02, 0.15
_CHANCE_MARGIN = 0.1  # of the way from chance to a perfect score
_FEWEST_COMPARED = 10
_FEWEST_OF_A_CLASS = 5
_RARE = 0.5  # of a class's even share
_FAITHFUL = 0.95
# Among fewer than the first, one sample is over 5%. Among fewer than the second, no sample differs
# in one trial of twenty, even if 5% of all do.
_FAR_TOO_FEW, TOO_FEW_TO_TELL = 20, 59

CauseOfLoss = Callable[[bool], str]
"""Measures and names the cause of a loss: in the score if it is given True, or else in equal answers."""


class Concern(Record):
    """`text` gives the likely cause and the flag that mends it. With `fails`, the bundle does not pass."""

    text: str
    fails: bool = False


class Fidelity(Record):
    """The original's score and ours on the test samples, as accuracies or R²; None without labels.

    `agreement` is the share of equal decisions, or R² of our values against the original's. A file
    cannot be run, so for one `compared` is false and only `ours` is set. If the original draws
    random numbers, `own_agreement` is that of two of its runs.
    """

    compared: bool
    original: float | None
    ours: float | None
    agreement: float | None
    samples: int
    regression: bool
    readout: str
    own_agreement: float | None = None


@dataclass(frozen=True, eq=False)
class Review:
    fidelity: Fidelity
    warnings: tuple[Concern, ...]
    notes: tuple[Note, ...]

    @property
    def passed(self) -> bool:
        return not any(warning.fails for warning in self.warnings)

    def warning(self, *texts: str) -> "Review":
        return replace(self, warnings=(*self.warnings, *(Concern(text=text) for text in texts)))

    def among(self, notes: Sequence[str]) -> tuple[str, ...]:
        """`notes` with the warnings, for a program that reads only the notes."""
        return tuple(
            dict.fromkeys((*notes, *self.notes, *(warning.text for warning in self.warnings)))
        )


def review(
    network: Network | ChipNetwork,
    data: Dataset,
    before: Network | None = None,
    cause: CauseOfLoss = lambda _: "",
) -> Review:
    """The original is the user's module if it was run on the data, and otherwise `before`."""
    test, answers, fired = data.test, [], False
    for recording in recordings(network, test):
        answers.append(recording.answers)
        fired = fired or network.readout.reads_voltage or bool(recording.output.any())
    ours = torch.cat(answers)
    theirs = None if test.original is None else torch.tensor(test.original)
    # A sigma-delta network is its integers. The ReLU network that stands for it is no original.
    if theirs is None and before is not None and before is not network and not before.is_stand_in:
        theirs = answers_of(before, test)
    if theirs is not None and theirs.shape != ours.shape:  # one was given other steps
        theirs = None
    labels = None if test.labels is None else torch.from_numpy(test.labels)
    is_import = bool(network.history.imported_from)
    again = None if theirs is None or test.original_again is None else test.original_again
    own = None if again is None else _agreement(torch.tensor(again), theirs)
    found = _Comparison(network, ours, theirs, own, labels, data, cause)
    may_have_seen = is_import and data.test_is_ours and labels is not None
    plain = [
        *([] if fired else [Note("silent_output")]),
        *input_problems(network, test),
        *network.history.doubts,
        *data.doubts,
        *([Note("may_have_seen")] if may_have_seen else []),
    ]
    is_unsure = theirs is not None and network.unpruned and len(test) < TOO_FEW_TO_TELL
    unsure = [Note("too_few_compared", samples=len(test))] if is_unsure else []
    plain += unsure if len(test) < _FAR_TOO_FEW and not data.is_random else []
    concerns = found.concerns()
    # A doubt that is the cause of a loss has been said with that loss.
    unsaid = [text for text in plain if not any(text in each.text for each in concerns)]
    warnings = (*concerns, *(Concern(text=text) for text in dict.fromkeys(unsaid)))
    compared = theirs is not None and (test.original is not None or not is_import)
    fidelity = Fidelity(
        compared=compared,
        original=found.score(theirs) if compared else None,
        ours=found.score(ours),
        agreement=found.agreement if compared else None,
        samples=len(test),
        regression=network.readout.regression,
        readout=network.readout.description,
        own_agreement=own,
    )
    return Review(fidelity, warnings, tuple(unsure))


def lead_over_chance(answers: Tensor, labels: Tensor, classes: int) -> float:
    """How far the score is above chance, in margins. Each class counts alike."""
    if labels.is_floating_point():
        return float(sample_scores(answers, labels).mean()) / _CHANCE_MARGIN
    present = len(labels.unique())
    chance = 1 / (present if present > 1 else classes)
    noise = 2 * math.sqrt(chance / (1 - chance) / len(labels))
    margin = (1 - chance) * min(max(_CHANCE_MARGIN, noise), 0.3)
    return (float(_recalls(answers, labels).nanmean()) - chance) / margin


def _recalls(answers: Tensor, labels: Tensor) -> Tensor:
    """NaN for a class that has no sample."""
    return labels.bincount((answers == labels).double()) / labels.bincount()


def _agreement(answers: Tensor, wanted: Tensor | None) -> float | None:
    return None if wanted is None else float(sample_scores(answers, wanted).mean())


@dataclass(frozen=True, eq=False)
class _Comparison:
    """`own_agreement` is that of two runs of an original that draws random numbers."""

    network: Network | ChipNetwork
    ours: Tensor
    theirs: Tensor | None
    own_agreement: float | None
    labels: Tensor | None
    data: Dataset
    cause: CauseOfLoss

    @property
    def agreement(self) -> float | None:
        return _agreement(self.ours, self.theirs)

    def score(self, answers: Tensor | None) -> float | None:
        return None if answers is None else _agreement(answers, self.labels)

    def concerns(self) -> list[Concern]:
        """The signs of a loss make one warning, which ends with its cause."""
        at_chance, was_at_chance = self._lead(self.ours) < 1, self._lead(self.theirs) < 2
        in_score = [*self._lost_score(at_chance, was_at_chance)]
        losses = [
            *in_score,
            *self._disagreement(retrained=was_at_chance and not at_chance),
            *([] if at_chance else self._collapse(fallen=True)),
        ]
        found = []
        if losses:
            cause = self.cause(bool(in_score))
            text = " ".join(filter(None, (*(each.text for each in losses), cause)))
            found.append(Concern(text=text, fails=any(each.fails for each in losses)))
        # A loss of ours may look like another order too, so only the original's answers can show one.
        original = self.ours if self.theirs is None else self.theirs
        if order := other_class_order(original, self.labels, self.data.class_names):
            return [*found, Concern(text=order)]
        if at_chance and (self.theirs is None or was_at_chance):
            score, why = self._text(self.score(self.ours)), self._why_at_chance()
            found.append(Concern(text=Note("near_chance", score=score, why=why)))
        return found + ([] if at_chance else [*self._collapse(fallen=False)])

    def _lost_score(self, at_chance: bool, was_at_chance: bool) -> Iterator[Concern]:
        ours, theirs = self.score(self.ours), self.score(self.theirs)
        if ours is None or theirs is None:
            return
        now, before = self._text(ours), self._text(theirs)
        if at_chance and not was_at_chance:
            yield Concern(text=Note("fell_to_chance", ours=now, theirs=before), fails=True)
        elif not at_chance and ours < theirs - _LOSS - self._randomness - 1e-9:
            yield Concern(text=Note("score_fell", ours=now, theirs=before))

    def _disagreement(self, retrained: bool) -> Iterator[Concern]:
        """Pruning makes another network, which may be as good with other answers."""
        agreement, own = self.agreement, self.own_agreement
        if agreement is None or len(self.ours) < _FEWEST_COMPARED:
            return
        most = 1.0 if own is None else own
        is_another = agreement < most / 2
        is_unfaithful = agreement < most - (1 - _FAITHFUL) - self._randomness - 1e-9
        if not (is_another or (is_unfaithful and self.network.unpruned)):
            return
        text: str = Note("few_decisions_agree", agreement=agreement)
        if self.ours.is_floating_point():
            text = Note("values_differ", agreement=agreement)
        text += "" if own is None else " " + Note("own_agreement", agreement=self._text(own))
        if self.data.is_random:
            text += " " + Note("on_random_input")
        elif retrained:
            text += " " + Note("original_replaced")
        yield Concern(text=text, fails=is_another and not (self.data.is_random or retrained))

    @property
    def _randomness(self) -> float:
        """Two standard errors of the share of answers that the original's own draws change."""
        changing = 0.0 if self.own_agreement is None else max(0.0, 1 - self.own_agreement)
        return 2 * math.sqrt(changing / len(self.ours))

    def _why_at_chance(self) -> Note:
        if (validation := self.data.validation).labels is not None:
            answers, labels = answers_of(self.network, validation), torch.tensor(validation.labels)
            if lead_over_chance(answers, labels, max(2, self.network.outputs)) >= 2:
                return Note("test_is_unlike", score=self._text(_agreement(answers, labels)))
        if self.data.test.original is not None:
            return Note("module_at_chance")
        return Note("may_be_misread" if self.network.history.imported_from else "unlearned")

    def _collapse(self, fallen: bool) -> Iterator[Concern]:
        """The worst class among those whose recall has fallen; or among those for which it was low."""
        if self.labels is None or self.labels.is_floating_point():
            return
        sizes, now = self.labels.bincount(), _recalls(self.ours, self.labels)
        before = now if self.theirs is None else _recalls(self.theirs, self.labels)
        fell = (before - now > _RECALL_LOSS) & ((before - now) * sizes >= _FEWEST_OF_A_CLASS)
        found = (
            fell if fallen else ~fell & (now < now.nanmean() / 3) & (sizes >= _FEWEST_OF_A_CLASS)
        )
        if found.any():
            worst, others = int(now.where(found, torch.inf).argmin()), int(found.sum()) - 1
            more = f", and that of {others} more" if others else ""
            name, recall = self.data.class_names[worst], float(now[worst])
            if fallen:
                text = Note(
                    "recall_fell", name=name, now=recall, was=float(before[worst]), more=more
                )
            else:
                text = Note(
                    "recall_low", name=name, now=recall, more=more, why=self._why_missed(worst)
                )
            yield Concern(text=text)

    def _why_missed(self, label: int) -> Note:
        trained_on = self.data.train.labels
        if trained_on is not None and (trained_on == label).mean() < _RARE / len(
            self.data.class_names
        ):
            return Note("class_is_rare")
        if self.network.history.imported_from and self.data.test.original is None:
            return Note("may_be_misread")
        instead = self.ours[(self.labels == label) & (self.ours != label)].mode().values
        return Note("taken_for", name=self.data.class_names[int(instead)])

    def _lead(self, answers: Tensor | None) -> float:
        if answers is None or self.labels is None:
            return math.inf
        return lead_over_chance(answers, self.labels, max(2, self.network.outputs))

    def _text(self, score: float | None) -> str:
        return score_text(score or 0.0, self.ours.is_floating_point())
