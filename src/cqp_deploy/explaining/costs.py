"""What one decision costs: the answers with it, held against the answers without it."""

from dataclasses import dataclass, field, replace
from typing import Literal

import torch
from torch import Tensor

from cqp_deploy.data.dataset import Split
from cqp_deploy.ir.chip import ChipNetwork
from cqp_deploy.ir.network import Network
from cqp_deploy.review.comparison import lead_over_chance
from cqp_deploy.simulation.scoring import answers_of, sample_scores
from cqp_deploy.support.notes import Note

Cause = Literal[
    "import",
    "pruning",
    "tuning",
    "nearest form",
    "cut steps",
    "input levels",
    "weights",
    "thresholds",
    "decays",
    "sums",
    "overflow",
]
_IN_A_SENTENCE: dict[Cause, str] = {
    "import": "the import",
    "nearest form": "the nearest form",
    "cut steps": "the cut steps",
    "input levels": "the rounded input",
    "weights": "the rounded weights",
    "thresholds": "the coarse thresholds",
    "decays": "the rounded decays",
    "sums": "the rounded sums",
}


def described(cause: Cause, layer: str | None) -> str:
    what = _IN_A_SENTENCE.get(cause, cause)
    return what if layer is None else f"{what} in layer '{layer}'"


@dataclass(frozen=True)
class Cost:
    """`lost` is a part of the score, and `changed` a share of the answers. `spoilt` is what is lost,
    without the answers that happen to become right.

    `remedy` is set where it is known without a trial. An overflow needs `excess` times the range.
    """

    cause: Cause
    layer: str | None
    lost: float
    changed: float
    spoilt: float
    remedy: Note | None = None
    excess: float = 1.0

    def size(self, of_score: bool) -> float:
        return self.lost if of_score else self.changed

    def plus(self, other: "Cost") -> "Cost":
        """The larger of the two gives the remedy."""
        larger = max(self, other, key=lambda cost: cost.changed)
        sums = {
            name: getattr(self, name) + getattr(other, name)
            for name in ("lost", "changed", "spoilt")
        }
        return replace(larger, **sums)


@dataclass(frozen=True, eq=False)
class Yardstick:
    """Without `labels`, all that a decision changes counts as lost. Each network is run only once."""

    split: Split
    labels: Tensor | None
    _found: dict[Network | ChipNetwork, Tensor] = field(default_factory=dict)

    @classmethod
    def of(cls, split: Split, original: Network) -> "Yardstick":
        """An original that only guesses has no score to lose, so its labels are left out."""
        unlabelled = cls(split, None)
        if split.labels is None:
            return unlabelled
        labels, own = torch.from_numpy(split.labels), split.original
        answers = unlabelled.answers(original) if own is None else torch.tensor(own)
        knows = lead_over_chance(answers, labels, max(2, original.outputs)) >= 1
        return replace(unlabelled, labels=labels if knows else None)

    def answers(self, network: Network | ChipNetwork) -> Tensor:
        if network not in self._found:
            self._found[network] = answers_of(network, self.split)
        return self._found[network]

    def between(
        self, before: Tensor, after: Tensor, exact: Tensor | None = None
    ) -> tuple[float, float, float]:
        """The figures of a `Cost`. An answer has changed if it differs from `exact`, or else `before`."""
        exact = before if exact is None else exact
        if not before.shape == after.shape == exact.shape:  # answers on other numbers of steps
            return 0.0, 0.0, 0.0

        def falls(wanted: Tensor, start: Tensor = before, end: Tensor = after) -> Tensor:
            return sample_scores(start, wanted) - sample_scores(end, wanted)

        changed = max(0.0, float(falls(exact).mean()))
        if self.labels is None:
            return changed, changed, changed
        lost = float(falls(self.labels).mean())
        if self.labels.is_floating_point():
            return lost, changed, max(0.0, lost)
        was, now = (falls(self.labels, exact, x).clamp(min=0).mean() for x in (before, after))
        return lost, changed, max(0.0, float(now - was))
