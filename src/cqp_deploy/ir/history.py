"""What a network remembers about its origin and its data."""

from typing import Literal

from pydantic import Field, NonNegativeInt, PositiveFloat

from cqp_deploy.support.record import Record

EventValues = Literal["spikes", "counts"]


class Binning(Record):
    """How event recordings become steps. Without `window_ms`, each is cut into equal spans."""

    values: EventValues = "spikes"
    window_ms: PositiveFloat | None = None


class History(Record):
    """Where a network came from, and all that the tool assumed or changed on the way.

    `built_dense` says that its own tool builds Dense connections for it. Pruning clears that.
    `approximate` says that its neurons are only the nearest that we have to its own tool's.
    `time_last` says that its data has the steps on the last axis. `doubts` are assumptions that
    may be wrong and could not be checked: they stand in every verdict.
    """

    data: str | None = None
    data_steps: int | None = None
    binning: Binning | None = None
    label_column: str | None = None
    class_names: tuple[str, ...] = ()
    input_names: tuple[str, ...] = Field(default=(), exclude_if=lambda names: not names)
    imported_from: str | None = None
    trained: bool = False
    rounds: NonNegativeInt = 0  # of training here
    built_dense: bool = False
    approximate: bool = False
    time_last: bool = False
    recipe: Literal["tuned", "paper"] = "tuned"
    notes: tuple[str, ...] = ()
    doubts: tuple[str, ...] = ()

    def doubting(self, *doubts: str) -> "History":
        return self.model_copy(update={"doubts": (*self.doubts, *doubts)})

    def noting(self, *notes: str) -> "History":
        return self.model_copy(update={"notes": tuple(dict.fromkeys((*self.notes, *notes)))})
