"""A data set in memory, as its source gave it: scaling belongs to the model."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cqp_deploy.ir.history import Binning


@dataclass(frozen=True, eq=False)
class Split:
    """`inputs` is samples × features, or samples × steps × features.

    `labels` are classes, counted from 0; or targets in floats, as samples × outputs or samples ×
    steps × outputs. `original` has, in the same form, the answers of the user's own module.
    `class_weights` keep the balance that a model strikes between classes of unequal size.
    """

    inputs: NDArray[Any]
    labels: NDArray[Any] | None
    original: NDArray[Any] | None = None
    class_weights: NDArray[np.float32] | None = None

    def __len__(self) -> int:
        return len(self.inputs)

    @property
    def continuous(self) -> bool:
        return self.labels is not None and self.labels.dtype.kind == "f"

    def select(self, index: slice | NDArray[np.int64]) -> "Split":
        labels, original = (v if v is None else v[index] for v in (self.labels, self.original))
        return Split(self.inputs[index], labels, original, self.class_weights)

    def batches(self, size: int) -> Iterator["Split"]:
        for start in range(0, len(self), size):
            yield self.select(slice(start, start + size))


@dataclass(frozen=True, eq=False)
class Dataset:
    """`train` fits weights, `validation` makes every choice, and `test` only scores the result.

    `source` loads the same data again; it is None for arrays and for random input.
    `sample_shape` is that of one sample, or of one step of it. `full_scale` is the raw value of a
    white pixel, where the format says so. `class_names` is empty without labels, and
    `input_names` without a table's header. `binning` is set for event recordings. `time_last` says
    that the source has its steps on its last axis.
    """

    source: str | None
    train: Split
    validation: Split
    test: Split
    sample_shape: tuple[int, ...]
    class_names: tuple[str, ...] = ()
    full_scale: float | None = None
    is_random: bool = False
    notes: tuple[str, ...] = ()
    input_names: tuple[str, ...] = ()
    binning: Binning | None = None
    time_last: bool = False

    @property
    def labelled(self) -> bool:
        return self.train.labels is not None

    @property
    def continuous(self) -> bool:
        return self.train.continuous or self.test.continuous

    def train_and_held_out(self) -> tuple[Split, Split]:
        """Unlabelled data has no validation split of its own, so a quarter is cut for one."""
        if self.validation.inputs is not self.train.inputs:
            return self.train, self.validation
        numbers = np.arange(len(self.train))
        return self.train.select(numbers[numbers % 4 != 3]), self.train.select(numbers[3::4])

    def with_splits(self, change: Callable[[Split], Split]) -> "Dataset":
        train, validation, test = map(change, (self.train, self.validation, self.test))
        return replace(self, train=train, validation=validation, test=test)

    def noting(self, *notes: str) -> "Dataset":
        return replace(self, notes=(*self.notes, *notes))

    @property
    def steps(self) -> int | None:
        """The length of a sample's own time axis, if it has one."""
        return self.train.inputs.shape[1] if self.train.inputs.ndim == 3 else None
