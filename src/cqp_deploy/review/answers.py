"""A network's answers on the test samples, held against the labels and against the original's."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from cqp_deploy.data.dataset import Dataset
from cqp_deploy.ir.chip import ChipNetwork
from cqp_deploy.ir.network import Network
from cqp_deploy.review.inputs import input_problems
from cqp_deploy.simulation.scoring import answers_of, recordings, sample_scores, score_text
from cqp_deploy.support.record import Record

_LOSS, _RECALL_LOSS = 0.02, 0.15
_CHANCE_MARGIN = 0.1  # of the way from chance to a perfect score
FEWEST_COMPARED = 10
_FEWEST_OF_A_CLASS = 5
_MAY_HAVE_SEEN = (
    "The model may have been trained on these test samples, which would flatter its score: it was "
    "imported, and the data has no test split of its own. Give --data with one, or a file called test."
)
_UNLEARNED = (
    "The inputs may say little about the labels, or be unlike the training data: check --data, "
    "--label-column and --encoding, or train for more --epochs."
)
_MISREAD = (
    "The likely cause is a wrong scaling, encoding or readout: check --normalize, --encoding, "
    "--steps and --readout."
)


class Concern(Record):
    """`text` gives the likely cause and the flag that mends it. With `fails`, the bundle does not pass."""

    text: str
    fails: bool = False


class Fidelity(Record):
    """The original's score and ours on the test samples, as accuracies or R²; None without labels.

    `agreement` is the share of equal decisions, or R² of our values against the original's. A file
    cannot be run, so for one `compared` is false and only `ours` is set.
    """

    compared: bool
    original: float | None
    ours: float | None
    agreement: float | None
    samples: int
    regression: bool
    readout: str


@dataclass(frozen=True, eq=False)
class Review:
    fidelity: Fidelity
    warnings: tuple[Concern, ...]

    @property
    def passed(self) -> bool:
        return not any(warning.fails for warning in self.warnings)

    def among(self, notes: Sequence[str]) -> tuple[str, ...]:
        """`notes` with the warnings, for a program that reads only the notes."""
        return tuple(dict.fromkeys((*notes, *(warning.text for warning in self.warnings))))


def review(
    network: Network | ChipNetwork,
    data: Dataset,
    before: Network | None = None,
    cause: str = "",
    others: Sequence[str] = (),
) -> Review:
    """The original is the user's module if it was run on the data, and otherwise `before`.

    `cause` says where a loss most likely arose. `others` are warnings from earlier stages.
    """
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
    why_at_chance = _MISREAD if is_import else _UNLEARNED
    found = _Comparison(ours, theirs, labels, data, max(2, network.outputs), why_at_chance)
    silent = (
        "The output layer never fires, so every answer is the same. Check --normalize, --encoding "
        "and --steps; if its voltage is the answer, use --readout voltage."
    )
    may_have_seen = is_import and data.test_is_ours and labels is not None
    plain = [
        *([] if fired else [silent]),
        *input_problems(network, test),
        *others,
        *network.history.doubts,
        *data.doubts,
        *([_MAY_HAVE_SEEN] if may_have_seen else []),
    ]
    cause = cause or "Pruning, or a nearest form, is the likely cause: try a lower --sparsity."
    warnings = (*found.concerns(cause), *(Concern(text=text) for text in plain))
    compared = theirs is not None and (test.original is not None or not is_import)
    fidelity = Fidelity(
        compared=compared,
        original=found.score(theirs) if compared else None,
        ours=found.score(ours),
        agreement=found.agreement if compared else None,
        samples=len(test),
        regression=network.readout.regression,
        readout=network.readout.description,
    )
    return Review(fidelity, warnings)


@dataclass(frozen=True, eq=False)
class _Comparison:
    ours: Tensor
    theirs: Tensor | None
    labels: Tensor | None
    data: Dataset
    classes: int
    why_at_chance: str

    @property
    def agreement(self) -> float | None:
        return None if self.theirs is None else float(sample_scores(self.ours, self.theirs).mean())

    def score(self, answers: Tensor | None) -> float | None:
        if answers is None or self.labels is None:
            return None
        return float(sample_scores(answers, self.labels).mean())

    def concerns(self, cause: str) -> Iterator[Concern]:
        ours, theirs = self.score(self.ours), self.score(self.theirs)
        at_chance, was_at_chance = self._lead(self.ours) < 1, self._lead(self.theirs) < 2
        if ours is not None and at_chance:
            spoilt = theirs is not None and not was_at_chance
            why = (
                f"The original's is {self._text(theirs)}. {cause}" if spoilt else self.why_at_chance
            )
            yield Concern(
                text=f"The score, {self._text(ours)}, is near chance. {why}", fails=spoilt
            )
        elif ours is not None and theirs is not None and ours < theirs - _LOSS - 1e-9:
            text = f"The score fell by more than 2 points, from {self._text(theirs)} to {self._text(ours)}."
            yield Concern(text=f"{text} {cause}")
        agreement = self.agreement
        if agreement is not None and agreement < 0.5 and len(self.ours) >= FEWEST_COMPARED:
            yield self._disagreement(agreement, was_at_chance and not at_chance, cause)
        if not at_chance:
            yield from self._collapses(cause)

    def _disagreement(self, agreement: float, retrained: bool, cause: str) -> Concern:
        text = f"Only {agreement:.0%} of its decisions are the original's."
        if self.ours.is_floating_point():
            text = f"Its values are far from the original's: R² against them is {agreement:.2f}."
        if self.data.is_random:
            return Concern(text=f"{text} On random input, that proves little: pass --data.")
        if retrained:
            return Concern(text=f"{text} The original was near chance, and tuning has replaced it.")
        return Concern(text=f"{text} {cause}", fails=True)

    def _collapses(self, cause: str) -> Iterator[Concern]:
        if self.labels is None or self.labels.is_floating_point():
            return
        sizes, now = self.labels.bincount(), self._recalls(self.ours)
        before = now if self.theirs is None else self._recalls(self.theirs)
        fell = (before - now > _RECALL_LOSS) & ((before - now) * sizes >= _FEWEST_OF_A_CLASS)
        collapsed = (fell | (now < now.nanmean() / 3)) & (sizes >= _FEWEST_OF_A_CLASS)
        if not collapsed.any():
            return
        worst = int(now.where(collapsed, torch.inf).argmin())
        more = f", and that of {int(collapsed.sum()) - 1} more" if collapsed.sum() > 1 else ""
        text = f"The recall of class '{self.data.class_names[worst]}' is only {now[worst]:.0%}"
        if fell[worst]:
            yield Concern(text=f"{text}, from {before[worst]:.0%}{more}. {cause}")
        else:
            why = "The class may be rare in the training --data, or its output misread: see --readout."
            yield Concern(text=f"{text}{more}. {why}")

    def _recalls(self, answers: Tensor) -> Tensor:
        """NaN for a class that has no sample."""
        assert self.labels is not None
        return self.labels.bincount((answers == self.labels).double()) / self.labels.bincount()

    def _lead(self, answers: Tensor | None) -> float:
        """How far the score is above chance, in margins. Each class counts alike."""
        if answers is None or self.labels is None:
            return math.inf
        if self.labels.is_floating_point():
            return float(sample_scores(answers, self.labels).mean()) / _CHANCE_MARGIN
        present = len(self.labels.unique())
        chance = 1 / (present if present > 1 else self.classes)
        noise = 2 * math.sqrt(chance / (1 - chance) / len(self.labels))
        margin = (1 - chance) * min(max(_CHANCE_MARGIN, noise), 0.3)
        return (float(self._recalls(answers).nanmean()) - chance) / margin

    def _text(self, score: float | None) -> str:
        return score_text(score or 0.0, self.ours.is_floating_point())
