"""How recordings are cut into steps. A model stores this, so that later commands cut them alike."""

from typing import Literal

from pydantic import PositiveFloat

from cqp_deploy.support.record import Record

EventValues = Literal["spikes", "counts"]
EventOrigin = Literal["first", "zero"]


class Binning(Record):
    """Without `window_ms`, each recording is cut into equal spans.

    The first step begins at `origin`: a recording's first event, or the time 0.
    """

    values: EventValues = "spikes"
    window_ms: PositiveFloat | None = None
    origin: EventOrigin = "first"
