"""What a reader is told, and what it returns."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

from numpy.typing import NDArray

from cqp_deploy.ir.history import Binning, Fingerprint, Gaps
from cqp_deploy.ir.input_coding import Encoding
from cqp_deploy.support.notes import Note

Purpose = Literal["training", "scoring", "predicting"]


@dataclass(frozen=True, eq=False)
class Samples:
    """`names` tell a user which sample is which, where its place in the source does not."""

    inputs: NDArray[Any]
    labels: NDArray[Any] | None = None
    names: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class Contents:
    """All that a source holds, by split. `timed` is None where the format does not say what axis 1 is."""

    splits: dict[str, Samples]
    full_scale: float | None = None
    timed: bool | None = None
    notes: Sequence[Note] = ()
    input_names: tuple[str, ...] = ()
    binning: Binning | None = None
    doubts: Sequence[Note] = ()
    test_is_ours: bool = False


@dataclass(frozen=True)
class Hints:
    """What the model and the flags say about the data.

    `known` has the samples that the model has met, and `own` says that they came from this source.
    """

    features: int | None = None
    encoding: Encoding | None = None
    steps: int | None = None
    label_column: str | None = None
    input_names: tuple[str, ...] = ()
    binning: Binning | None = None
    time_last: bool = False
    sample_shape: tuple[int, ...] = ()
    text_encoding: str | None = None
    gaps: Gaps | None = None
    fillers: tuple[float, ...] = ()
    purpose: Purpose = "training"
    known: Fingerprint | None = None
    own: bool = False
