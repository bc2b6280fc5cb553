"""Cut from the training samples whichever splits a source lacks. A model's samples stay where they were."""

import hashlib
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cqp_deploy.data.checks import overlaps
from cqp_deploy.data.contents import Hints
from cqp_deploy.data.dataset import Dataset, Split
from cqp_deploy.ir.history import SPLITS, Fingerprint
from cqp_deploy.support.machine import FEWER_SAMPLES, require_memory
from cqp_deploy.support.notes import Note

Numbers = NDArray[np.int64]

# The splits never follow --seed: a model trained under one seed may be scored under another.
_SPLIT_SEED = 0
_TEST_SHARE = 0.2
_FEWEST_LABELLED = 10
_MANY_COPIES = 0.02
_FEWEST_DISTINCT = 50  # a truth table repeats its few rows, and all must be trained on
_SAME_DATA = 0.75  # a source with this share of a model's training samples is its data
_MANY_SEEN = 0.01
_NONE = np.zeros(0, np.int64)


def divide(given: dict[str, Split], sample_shape: tuple[int, ...], hints: Hints) -> Dataset:
    if hints.purpose == "predicting":
        every = Split.joined(list(given.values()))
        order = [Note("sample_order", splits=", then ".join(given))] if len(given) > 1 else []
        return Dataset(None, every, every, every, sample_shape).noting(*order)
    steps = hints.steps if hints.known and hints.purpose == "scoring" else None
    has_labels = any(split.labels is not None for split in given.values())
    hashes = {name: _hashes(split, steps) for name, split in given.items() if has_labels}
    data = _divided(given, hashes, sample_shape, hints)
    if unused := [name for name in given if not _is_used(name, given, data)]:
        data = data.doubting(Note("split_unused", splits=unused))
    for found in overlaps(hashes, data.test.inputs[0].size):
        data = data.doubting(found) if found.kind == "splits_overlap" else data.noting(found)
    return data


def _divided(
    given: dict[str, Split], every: dict[str, Numbers], sample_shape: tuple[int, ...], hints: Hints
) -> Dataset:
    labelled = {name: split for name, split in given.items() if split.labels is not None}
    hashes = {name: every[name] for name in labelled}
    # What the source's own splits share is told of once, as their overlap.
    told = every.get("train", _NONE) if "test" in labelled else _NONE
    pool = labelled.get("train")
    if pool is None or len(pool) < _FEWEST_LABELLED or _is_only_scored(hashes, hints):
        first, scored = next(iter(given)), "test" if "test" in given else next(iter(given))
        inputs_only = replace(given[first], labels=None)
        data = Dataset(None, inputs_only, inputs_only, given[scored], sample_shape)
        data = replace(data, test_is_ours=scored != "test", only_scores=first == "test")
        if hints.purpose == "training":
            data = data.noting(Note("no_labelled_training"))
        return replace(data, doubts=_seen_before(hashes.get(scored), hints.known, told))
    lacking = [name for name in ("test", "validation") if name not in labelled]
    cutter = _Cutter(pool, hashes["train"], lacking)
    places = cutter.keeping(hints.known, hints.purpose == "scoring")
    require_memory(pool.inputs.nbytes, "Dividing the data into splits", FEWER_SAMPLES)
    splits = labelled | {name: pool.select(numbers) for name, numbers in places.items()}
    hashes |= {name: hashes["train"][numbers] for name, numbers in places.items()}
    data = Dataset(None, splits["train"], splits["validation"], splits["test"], sample_shape)
    data = replace(data, validation_is_ours="validation" in lacking)
    doubts = _seen_before(hashes["test"], hints.known, told)
    if "test" in lacking:
        data = replace(data, test_is_ours=True).noting(Note("test_set_aside", count=len(data.test)))
    else:
        # A test split of the source's own stays where it is anyway, and leaves no trace in the model.
        hashes["test"] = hashes["test"][:0]
    return replace(data.noting(*cutter.notes), fingerprint=Fingerprint.of(hashes), doubts=doubts)


def _is_used(name: str, given: dict[str, Split], data: Dataset) -> bool:
    if data.labelled:
        return given[name].labels is not None
    return any(given[name].inputs is split.inputs for split in (data.train, data.test))


def _hashes(split: Split, steps: int | None) -> Numbers:
    """Of the values, whichever type of number holds them; and as if padded to the model's `steps`."""
    samples: Any = split.inputs
    if steps and samples.ndim == 3 and samples.shape[1] != steps:
        missing = ((0, max(0, steps - samples.shape[1])), (0, 0))
        samples = (np.pad(x[:steps], missing) for x in split.inputs)
    digests = (hashlib.sha256(x.astype("<f4", order="C").data).digest()[:8] for x in samples)
    return np.fromiter(digests, "S8", len(split)).view("<i8")


def _is_only_scored(hashes: dict[str, Numbers], hints: Hints) -> bool:
    if hints.purpose != "scoring" or "test" in hashes or hints.own:
        return False
    known = hints.known
    return not known or np.isin(known.hashes("train"), hashes["train"]).mean() < _SAME_DATA


def _seen_before(
    scored: Numbers | None, known: Fingerprint | None, told: Numbers
) -> tuple[Note, ...]:
    if scored is None or known is None:
        return ()
    seen = np.isin(scored, known.hashes("train")) & ~np.isin(scored, known.hashes("test"))
    seen &= ~np.isin(scored, told)
    if seen.mean() < _MANY_SEEN:
        return ()
    return (Note("scored_in_training", count=int(seen.sum()), total=len(seen)),)


class _Cutter:
    """Gives, for training and for each split that is `lacking`, the numbers of its samples in `pool`."""

    def __init__(self, pool: Split, hashes: Numbers, lacking: list[str]) -> None:
        assert pool.labels is not None
        rows = pool.labels.reshape(len(pool), -1)
        self._keys: NDArray[Any] = rows.clip(0).sum(axis=1) if pool.has_step_classes else rows[:, 0]
        self._hashes, self._lacking = hashes, lacking
        self.notes: list[Note] = []

    def keeping(self, known: Fingerprint | None, only_scoring: bool) -> dict[str, Numbers]:
        """Only samples that are not `known` are shared out. For a score, they are all test samples."""
        fresh = self._afresh(np.arange(len(self._hashes)))
        if known is None:
            return fresh
        was_in = {name: np.isin(self._hashes, known.hashes(name)) for name in fresh}
        if all(was_in[name][numbers].all() for name, numbers in fresh.items()):
            return fresh
        new, kept = np.ones(len(self._hashes), bool), {}
        for name in filter(fresh.__contains__, SPLITS):
            kept[name], new = np.flatnonzero(was_in[name] & new), new & ~was_in[name]
        if new.all():
            return fresh
        numbers = np.flatnonzero(new)
        added = {"test": numbers} if only_scoring and "test" in kept else self._afresh(numbers)
        order = np.random.default_rng(_SPLIT_SEED).permutation
        places = {name: order(np.append(kept[name], added.get(name, numbers[:0]))) for name in kept}
        if not all(map(len, places.values())):
            return fresh
        self.notes.append(Note("new_samples", count=len(numbers)))
        return places

    def _afresh(self, rest: Numbers) -> dict[str, Numbers]:
        places = {}
        for name in self._lacking:
            count = max(len(rest) // 10, min(500, round(0.15 * len(rest))))
            count = round(_TEST_SHARE * len(rest)) if name == "test" else count
            rest, places[name] = self._cut(rest, count, name) if count else (rest, rest[:0])
        return {"train": rest, **places}

    def _cut(self, numbers: Numbers, count: int, name: str) -> tuple[Numbers, Numbers]:
        """The rest, and about `count` samples of which the rest has no copy."""
        hashes = self._hashes[numbers]
        distinct = 1 + np.count_nonzero(np.diff(np.sort(hashes)))
        if distinct > (1 - _MANY_COPIES) * len(numbers) or distinct < _FEWEST_DISTINCT:
            return self._in_proportion(numbers, count)
        firsts = numbers[np.sort(np.unique(hashes, return_index=True)[1])]
        _, chosen = self._in_proportion(firsts, round(count * distinct / len(numbers)))
        rest = numbers[~np.isin(hashes, self._hashes[chosen])]
        copies = len(numbers) - len(rest) - len(chosen)
        self.notes.append(Note("copies_left_out", count=copies, split=name))
        return rest, chosen

    def _in_proportion(self, numbers: Numbers, count: int) -> tuple[Numbers, Numbers]:
        """The rest, and `count` samples that span the classes or the targets."""
        order = np.random.default_rng(_SPLIT_SEED).permutation(numbers)
        chosen = np.zeros(len(order), dtype=bool)
        places = ((np.arange(count) + 0.5) * len(order) / count).astype(int)
        chosen[np.argsort(self._keys[order], kind="stable")[places]] = True
        return order[~chosen], order[chosen]
