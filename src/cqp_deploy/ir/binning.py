"""How recordings become a model's inputs. A model stores this, so that later commands read them alike."""

from typing import Literal

from pydantic import Field, PositiveFloat, PositiveInt

from cqp_deploy.support.record import Record

EventValues = Literal["spikes", "counts"]
EventOrigin = Literal["first", "zero"]


class Sound(Record):
    """Sound is resampled to `rate` in Hz, and each step has `bands` log-mel bands."""

    rate: int = Field(ge=1, le=2**20)
    bands: PositiveInt


class Depth(Record):
    """Images of more than 8 bits: the NumPy type of their pixels, and the value of a white one."""

    pixels: str
    white: PositiveFloat


class Binning(Record):
    """Without `window_ms`, each event recording is cut into equal spans.

    The first step begins at `origin`: a recording's first event, or the time 0.
    `sound` or `depth` is set if the recordings are no events.
    """

    values: EventValues = "spikes"
    window_ms: PositiveFloat | None = None
    origin: EventOrigin = "first"
    sound: Sound | None = Field(default=None, exclude_if=lambda sound: sound is None)
    depth: Depth | None = Field(default=None, exclude_if=lambda depth: depth is None)

    @property
    def is_of_events(self) -> bool:
        return not (self.sound or self.depth)
