"""What a search for the least energy found."""

from cqp_deploy.support.record import Record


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
    """`goal` is a validation accuracy. `margin_held` says that it is met beyond sampling error.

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
