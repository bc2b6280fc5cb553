"""What a network remembers about its origin and its data."""

from typing import Literal

from pydantic import Field, PositiveFloat

from cqp_deploy.support.record import Record

EventValues = Literal["spikes", "counts"]


class Binning(Record):
    """How event recordings become steps. Without `window_ms`, each is cut into equal spans."""

    values: EventValues = "spikes"
    window_ms: PositiveFloat | None = None


class History(Record):
    """Where a network came from, and all that the tool assumed or changed on the way.

    `built_dense` says that its own tool builds Dense connections for it. Pruning clears that.
    """

    data: str | None = None
    data_steps: int | None = None
    binning: Binning | None = None
    label_column: str | None = None
    class_names: tuple[str, ...] = ()
    input_names: tuple[str, ...] = Field(default=(), exclude_if=lambda names: not names)
    imported_from: str | None = None
    trained: bool = False
    built_dense: bool = False
    recipe: Literal["tuned", "paper"] = "tuned"
    notes: tuple[str, ...] = ()

    def noting(self, *notes: str) -> "History":
        return self.model_copy(update={"notes": tuple(dict.fromkeys((*self.notes, *notes)))})
