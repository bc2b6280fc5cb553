"""A data set in memory, as its source gave it: scaling belongs to the model."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cqp_deploy.ir.history import Binning


@dataclass(frozen=True, eq=False)
class Split:
    """`inputs` is samples × features, or samples × steps × features. Labels count from 0."""

    inputs: NDArray[Any]
    labels: NDArray[np.int64] | None

    def __len__(self) -> int:
        return len(self.inputs)

    def select(self, index: slice | NDArray[np.int64]) -> "Split":
        return Split(self.inputs[index], None if self.labels is None else self.labels[index])

    def batches(self, size: int) -> Iterator["Split"]:
        for start in range(0, len(self), size):
            yield self.select(slice(start, start + size))


@dataclass(frozen=True, eq=False)
class Dataset:
    """`train` fits weights, `validation` makes every choice, and `test` only scores the result.

    `source` loads the same data again; it is None for arrays and for random input.
    `sample_shape` is that of one sample, or of one step of it. `full_scale` is the raw value of a
    white pixel, where the format says so. `class_names` is empty without labels, and
    `input_names` without a table's header. `binning` is set for event recordings.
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

    @property
    def labelled(self) -> bool:
        return self.train.labels is not None

    @property
    def steps(self) -> int | None:
        """The length of a sample's own time axis, if it has one."""
        return self.train.inputs.shape[1] if self.train.inputs.ndim == 3 else None
