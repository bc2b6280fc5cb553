"""PyTorch's DataLoaders: each sample once, whichever axis of a batch the samples lie along."""

from collections.abc import Iterable, Iterator
from typing import Any

import torch
from torch.utils.data import DataLoader, IterableDataset, RandomSampler, WeightedRandomSampler


def batches_of(loader: DataLoader[Any], notes: list[str]) -> Iterator[list[Any]]:
    """Inputs and labels, with the samples on their first axis."""
    with torch.random.fork_rng(devices=[]):  # a shuffling loader gives the same order each time
        axes, distinct = _sample_axes(loader), _without_repeats(loader, notes)
        torch.manual_seed(0)
        for batch in distinct or loader:
            parts = list(batch[:2]) if isinstance(batch, tuple | list) else [batch]
            if loader.batch_sampler is None and len(parts) == 2 and not _shape(parts[1]):
                yield [torch.as_tensor(part)[None] for part in parts]  # single samples
                continue
            found = axes or _axes_by_label(parts)
            if any(found):
                notes.append("The loader's batches have their steps first, and were transposed.")
            yield [
                p.swapaxes(0, axis) if axis else p for p, axis in zip(parts, found, strict=False)
            ]


def _sample_axes(loader: DataLoader[Any]) -> list[int] | None:
    """The axis that grows with the batch. Sizes alone cannot tell 16 steps from 16 samples."""
    if loader.batch_sampler is None or isinstance(loader.dataset, IterableDataset):
        return None
    item = loader.dataset[0]
    two, three = (loader.collate_fn([item] * count) for count in (2, 3))
    if not isinstance(two, tuple | list):
        two, three = [two], [three]
    return [
        next((n for n, sizes in enumerate(zip(*shapes, strict=False)) if sizes == (2, 3)), 0)
        for shapes in zip(map(_shape, two[:2]), map(_shape, three[:2]), strict=True)
    ]


def _axes_by_label(parts: list[Any]) -> list[int]:
    shape, count = _shape(parts[0]), len(parts[-1])
    return [int(len(shape) > 2 and shape[0] != count == shape[1]), 0]


def _without_repeats(loader: DataLoader[Any], notes: list[str]) -> Iterable[Any] | None:
    """None unless the sampler repeats samples, whose copies would land in training and test."""
    if loader.batch_sampler is None or isinstance(loader.dataset, IterableDataset):
        return None
    sampler = getattr(loader.batch_sampler, "sampler", None)
    torch.manual_seed(0)
    drawn = [int(index) for batch in loader.batch_sampler for index in batch]
    if len(set(drawn)) == len(drawn):
        return None
    indices = sorted(set(drawn))
    if isinstance(sampler, WeightedRandomSampler):
        indices = sampler.weights.nonzero().flatten().tolist()
    elif isinstance(sampler, RandomSampler):
        indices = list(range(len(sampler.data_source)))
    notes.append(
        f"The loader's sampler repeats samples. Each of the {len(indices):,} was taken once, so "
        "that no copy of a training sample is scored."
    )
    size = loader.batch_size or 64
    return DataLoader(loader.dataset, size, sampler=indices, collate_fn=loader.collate_fn)


def _shape(values: Any) -> tuple[int, ...]:
    return tuple(getattr(values, "shape", ()))
