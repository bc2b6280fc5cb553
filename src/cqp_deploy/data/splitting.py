"""Cut from the training samples whichever splits a source lacks."""

import numpy as np
from numpy.typing import NDArray

from cqp_deploy.data.dataset import Split

# The splits never follow --seed: a model trained under one seed may be scored under another.
_SPLIT_SEED = 0
_TEST_SHARE = 0.2
_FEWEST_LABELLED = 10
_MANY_COPIES = 0.02
_FEWEST_DISTINCT = 50  # a truth table repeats its few rows, and all must be trained on


def complete(splits: dict[str, Split], notes: list[str]) -> tuple[Split, Split, Split]:
    """Training, validation and test."""
    train, validation, test = map(splits.get, ("train", "validation", "test"))
    if train is None or train.labels is None or len(train) < _FEWEST_LABELLED:
        given = train or next(iter(splits.values()))
        notes.append(
            "The data has no labelled training samples, or too few, so nothing is tuned on labels. "
            "Its inputs set the number ranges."
        )
        inputs_only = Split(given.inputs, None)
        return inputs_only, inputs_only, test or given
    if test is None or test.labels is None:
        train, test = _cut(train, round(_TEST_SHARE * len(train)), notes)
        notes.append(
            f"The data has no labelled test split, so {len(test):,} samples were set aside as one."
        )
    if validation is None or validation.labels is None:
        count = max(len(train) // 10, min(500, round(0.15 * len(train))))
        train, validation = _cut(train, count, notes)
    return train, validation, test


def _cut(split: Split, count: int, notes: list[str]) -> tuple[Split, Split]:
    """The rest, and about `count` samples of which the rest has no copy."""
    seen: dict[int, int] = {}
    firsts = np.array([seen.setdefault(hash(x.tobytes()), n) for n, x in enumerate(split.inputs)])
    if len(seen) > (1 - _MANY_COPIES) * len(split) or len(seen) < _FEWEST_DISTINCT:
        rest, chosen = _in_proportion(split, count)
        return split.select(rest), split.select(chosen)
    note = "The data repeats samples. Copies were kept together, so none is in two splits."
    notes += [] if note in notes else [note]
    distinct = np.unique(firsts)
    _, chosen = _in_proportion(split.select(distinct), round(count * len(distinct) / len(split)))
    return split.select(np.flatnonzero(~np.isin(firsts, distinct[chosen]))), split.select(
        distinct[chosen]
    )


def _in_proportion(split: Split, count: int) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """The numbers of the rest, and of `count` samples that span the classes or the targets."""
    assert split.labels is not None
    order = np.random.default_rng(_SPLIT_SEED).permutation(len(split))
    keys = split.labels.reshape(len(split), -1)[order, 0]
    chosen = np.zeros(len(split), dtype=bool)
    places = ((np.arange(count) + 0.5) * len(split) / count).astype(int)
    chosen[np.argsort(keys, kind="stable")[places]] = True
    return order[~chosen], order[chosen]
