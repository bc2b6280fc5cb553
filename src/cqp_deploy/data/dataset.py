"""A data set and its splits. Values stay as their source gave them: scaling belongs to the model."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cqp_deploy.ir.binning import Binning
from cqp_deploy.ir.history import Category, Fingerprint
from cqp_deploy.ir.readout import UNLABELLED
from cqp_deploy.support.errors import InputError
from cqp_deploy.support.notes import Note


@dataclass(frozen=True, eq=False)
class Split:
    """`inputs` is samples × features, or samples × steps × features.

    `labels` are classes, counted from 0; or targets in floats, as samples × outputs or samples ×
    steps × outputs. A class on every step is samples × steps, with `UNLABELLED` on the steps that do
    not count. Then `amounts` has the labels as targets, in case a regression is to take them.

    `original` has, in the labels' form, the answers of the user's own module.
    If that draws random numbers, `original_again` has its answers on a second run.
    `class_weights` keep the balance that a model strikes between classes of unequal size.

    Where we padded, `lengths` has each sample's own number of steps. `given` has each sample as the
    user gave it, with its own shape and type. It is None if they gave no arrays, or had gaps filled.
    """

    inputs: NDArray[Any]
    labels: NDArray[Any] | None
    original: NDArray[Any] | None = None
    class_weights: NDArray[np.float32] | None = None
    original_again: NDArray[Any] | None = None
    lengths: NDArray[np.int64] | None = None
    given: NDArray[np.object_] | None = None
    amounts: NDArray[np.float32] | None = None

    @classmethod
    def joined(cls, splits: Sequence["Split"]) -> "Split":
        """Without their labels."""

        def of_all(name: str) -> Any:
            parts = [getattr(split, name) for split in splits]
            return None if any(part is None for part in parts) else np.concatenate(parts)

        return cls(of_all("inputs"), None, lengths=of_all("lengths"), given=of_all("given"))

    def __len__(self) -> int:
        return len(self.inputs)

    @property
    def continuous(self) -> bool:
        return self.labels is not None and self.labels.dtype.kind == "f"

    @property
    def has_step_classes(self) -> bool:
        return self.labels is not None and self.labels.ndim == 2 and not self.continuous

    @property
    def counted_labels(self) -> NDArray[Any]:
        """The class of each sample, or of each step that has one."""
        assert self.labels is not None
        return np.extract(self.labels != UNLABELLED, self.labels)

    def select(self, index: slice | NDArray[np.int64]) -> "Split":
        by_sample = {name: v for name, v in vars(self).items() if name != "class_weights"}
        return replace(self, **{name: v[index] for name, v in by_sample.items() if v is not None})

    def spread(self, count: int | None) -> "Split":
        """At most `count` samples. Data may be sorted by class, so they come from all over it."""
        if count is None or count >= len(self):
            return self
        return self.select(np.sort(np.random.default_rng(0).permutation(len(self))[:count]))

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

    `test_is_ours` says that the source did not set its test samples apart. With `only_scores`, it has
    nothing else: `train` has the same inputs, to set number ranges by, and nothing may be tuned on
    them. `doubts` stand in the verdict. `fillers` filled the gaps. `sample_names` are for predictions.
    """

    source: str | None
    train: Split
    validation: Split
    test: Split
    sample_shape: tuple[int, ...]
    class_names: tuple[str, ...] = ()
    full_scale: float | None = None
    is_random: bool = False
    notes: tuple[Note, ...] = ()
    input_names: tuple[str, ...] = ()
    binning: Binning | None = None
    time_last: bool = False
    fingerprint: Fingerprint | None = None
    test_is_ours: bool = False
    only_scores: bool = False
    doubts: tuple[Note, ...] = ()
    fillers: tuple[float, ...] = ()
    sample_names: tuple[str, ...] = ()
    test_source: str | None = None  # where that is another
    categories: tuple[Category, ...] = ()
    label_titles: tuple[str, ...] = ()
    validation_is_ours: bool = False  # it was cut from the source's training samples

    @property
    def description(self) -> str:
        name = "seeded random input" if self.is_random else self.source or "given in Python"
        if self.test_source:
            return f"{name} for tuning, and {self.test_source} for scoring"
        return name

    @property
    def labelled(self) -> bool:
        return self.train.labels is not None

    @property
    def continuous(self) -> bool:
        return self.train.continuous or self.test.continuous

    @property
    def has_step_classes(self) -> bool:
        return self.train.has_step_classes or self.test.has_step_classes

    def refuse_training_on_test(self) -> None:
        if self.only_scores:
            raise InputError(
                f"{self.source or 'The data'} is called test data, which is never trained on.",
                "Pass the training --data too, in one folder; or rename it, if it is for training.",
            )

    def train_and_held_out(self) -> tuple[Split, Split]:
        """Unlabelled data has no validation split of its own, so a quarter is cut for one."""
        if self.only_scores:
            return self.train, self.train.select(slice(0))
        if self.validation.inputs is not self.train.inputs:
            return self.train, self.validation
        numbers = np.arange(len(self.train))
        return self.train.select(numbers[numbers % 4 != 3]), self.train.select(numbers[3::4])

    def with_splits(self, change: Callable[[Split], Split]) -> "Dataset":
        train, validation, test = map(change, (self.train, self.validation, self.test))
        return replace(self, train=train, validation=validation, test=test)

    def noting(self, *notes: Note) -> "Dataset":
        return replace(self, notes=(*self.notes, *notes))

    def doubting(self, *doubts: Note) -> "Dataset":
        return replace(self, doubts=tuple(dict.fromkeys((*self.doubts, *doubts))))

    @property
    def steps(self) -> int | None:
        """The length of a sample's own time axis, if it has one."""
        return self.train.inputs.shape[1] if self.train.inputs.ndim == 3 else None
