"""The accuracy to keep, whether a network keeps it beyond luck, and what the search found."""

import math
import time
from dataclasses import dataclass, field

from torch import Tensor

from cqp_deploy.data.dataset import Dataset
from cqp_deploy.passes.prune.plan import METHODS, Method
from cqp_deploy.simulation.scoring import standard_error
from cqp_deploy.support.errors import InputError
from cqp_deploy.support.record import Record

# A large split can only be a little wrong, so a rare, small miss is better than wasted energy.
# A small one can be wrong by points, the more so as the luckiest of several networks is picked.
_ERRORS_IF_LARGE, _ERRORS_IF_SMALL = 1, 3
_SMALL_SPLIT = 2000
_MOST_ROOM_AS_MARGIN = 0.75  # with less, the luckiest of the networks tried passes too easily
_MOST_ROOM_IF_FLATTERED = 0.25


@dataclass(frozen=True)
class Goal:
    """`max_drop` is in percentage points. The time budget runs from when the goal is made."""

    min_accuracy: float | None = None
    max_drop: float | None = None
    time_budget: float | None = None
    spiking_output: bool = False
    method: Method = "saliency"
    started: float = field(default_factory=time.monotonic)

    def __post_init__(self) -> None:
        if (self.min_accuracy is None) == (self.max_drop is None):
            raise InputError(
                "optimize needs exactly one goal.", "Give --min-accuracy or --max-drop."
            )
        if self.min_accuracy is not None and not 0 < self.min_accuracy <= 1:
            raise InputError(
                f"--min-accuracy is {self.min_accuracy}.", "Give a fraction, such as 0.975."
            )
        if self.max_drop is not None and not 0 <= self.max_drop < 100:
            raise InputError(
                f"--max-drop is {self.max_drop}.", "Give percentage points, such as 0.5."
            )
        if self.time_budget is not None and not 0 < self.time_budget < math.inf:
            raise InputError(f"--time-budget is {self.time_budget}.", "Give seconds, above 0.")
        if self.method not in (ranking := [method for method in METHODS if method != "qp"]):
            raise InputError(
                f"optimize cannot rank synapses by '{self.method}'.",
                f"Use one of {', '.join(ranking)}.",
            )

    def check_data(self, data: Dataset) -> None:
        data.refuse_training_on_test()
        if not data.labelled:
            raise InputError("optimize needs labelled training data.", "Pass it as --data.")

    def accuracy(self, dense_accuracy: float) -> float:
        return self.min_accuracy or dense_accuracy - (self.max_drop or 0) / 100

    def margin(self, right: Tensor, dense_right: Tensor) -> float:
        """For sampling error. A drop is measured on pairs, whose errors mostly cancel."""
        varying = right.double() if self.max_drop is None else right.double() - dense_right.double()
        errors = _ERRORS_IF_SMALL if len(right) < _SMALL_SPLIT else _ERRORS_IF_LARGE
        return errors * standard_error(varying)

    def largest_margin(self, dense_accuracy: float, samples: int, is_flattered: bool) -> float:
        """On a small split the whole margin would leave nothing to trade, so some room is kept.

        Samples that the dense network was trained on flatter it. They overstate every drop from
        it, which is a margin already.
        """
        room = max(0.0, dense_accuracy - self.accuracy(dense_accuracy))
        if is_flattered and self.max_drop is not None:
            return room * _MOST_ROOM_IF_FLATTERED
        return room * _MOST_ROOM_AS_MARGIN if samples < _SMALL_SPLIT else math.inf

    def seconds_left(self) -> float:
        return (self.time_budget or math.inf) - (time.monotonic() - self.started)


class Point(Record):
    """One integer network on validation data. `lever` is the change that led to it."""

    lever: str
    accuracy: float
    margin: float
    dynamic_joules: float
    synops: float
    steps: int
    inputs: int
    neurons: int
    synapses: int
    cores: int
    fits: bool
    total_joules: float | None = None  # these two are set where one of them is the objective
    latency_seconds: float | None = None


class LeverShare(Record):
    """`factor`s multiply to the whole reduction. `share` is the factor's part of its logarithm."""

    lever: str
    factor: float
    share: float


class Optimization(Record):
    """`goal` is a validation accuracy. `margin_held` says that it is met with the whole margin.

    `frontier` has the points that no other beats on both counts, and `points` all that were tried.
    """

    goal: float
    min_accuracy: float | None
    goal_met: bool
    margin_held: bool
    out_of_time: bool
    dense_accuracy: float
    baseline_joules: float
    chosen: Point
    frontier: list[Point]
    points: list[Point]
    levers: list[LeverShare]

    def misses_on_test(self, accuracy: float | None) -> bool:
        """Test data chooses nothing, but a result below what was asked for is no success."""
        return accuracy is not None and accuracy < (self.min_accuracy or 0)
