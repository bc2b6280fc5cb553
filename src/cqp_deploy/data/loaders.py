"""Which samples a PyTorch DataLoader stands for, in an order that can be known, and whence they come."""

import random
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch.utils import data as torch_data
from torch.utils.data import DataLoader, IterableDataset

from cqp_deploy.data.batches import FORMS, reorders
from cqp_deploy.support.errors import InputError
from cqp_deploy.support.notes import Note

_RANDOM = (
    torch_data.RandomSampler,
    torch_data.SubsetRandomSampler,
    torch_data.WeightedRandomSampler,
)


@contextmanager
def same_draws() -> Iterator[None]:
    """Random transforms give the same samples each time, and the user's streams stay as they were."""
    python, numpy = random.getstate(), np.random.get_state()
    try:
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(0)
            random.seed(0)
            np.random.seed(0)
            yield
    finally:
        random.setstate(python)
        np.random.set_state(numpy)


def in_known_order(
    loader: DataLoader[Any], notes: list[Note], doubts: list[Note]
) -> tuple[Iterable[Any], list[int] | None]:
    """Batches that hold each sample once; and the samples' numbers in the data set, if it has any."""
    dataset, collate, batches = loader.dataset, loader.collate_fn, loader.batch_sampler
    size = None if batches is None else getattr(batches, "batch_size", 64)
    drops = getattr(loader.sampler if batches is None else batches, "drop_last", False)
    is_stream = isinstance(dataset, IterableDataset)
    keys, again = ([] if is_stream else _drawn(loader) for _ in range(2))
    are_numbers = all(hasattr(key, "__index__") and not np.ndim(key) for key in keys)
    if type(loader).__iter__ is not DataLoader.__iter__ or not are_numbers:
        if drops or repr(keys) != repr(again):
            doubts.append(Note("own_loader", name=type(loader).__name__))
        return loader, None
    workers: Any = {"num_workers": loader.num_workers, "worker_init_fn": loader.worker_init_fn}
    if is_stream:  # each worker would give all of it, or a part in no fixed order
        workers = workers if loader.worker_init_fn else {}
        return DataLoader(dataset, size, collate_fn=collate, **workers), None
    drawn, again = list(map(int, keys)), list(map(int, again))
    numbers = _each_once(loader, drawn, again, notes)
    if not numbers:
        raise InputError("The loader has no samples.", FORMS)
    if size and collate is not torch_data.default_collate and reorders(loader, numbers):
        size = 1
    elif size and drops and (dropped := len(drawn) % size):
        notes.append(Note("last_batch_kept", count=dropped))
    elif numbers == drawn == again and not isinstance(_sampler(loader), _RANDOM):
        return loader, numbers
    return DataLoader(dataset, size, sampler=numbers, collate_fn=collate, **workers), numbers


def _drawn(loader: DataLoader[Any]) -> list[Any]:
    """The keys of one pass, with any last batch."""
    batches: Any = loader.batch_sampler
    is_plain = batches is None or type(batches) is torch_data.BatchSampler
    return list(_sampler(loader)) if is_plain else [key for batch in batches for key in batch]


def _sampler(loader: DataLoader[Any]) -> Any:
    return getattr(loader.batch_sampler, "sampler", loader.sampler)


def _each_once(
    loader: DataLoader[Any], drawn: list[int], again: list[int], notes: list[Note]
) -> list[int]:
    """Copies would land in training and in test, and a random order could not be told to the user."""
    sampler, numbers = _sampler(loader), list(dict.fromkeys(drawn))
    if isinstance(sampler, torch_data.WeightedRandomSampler):
        numbers = sampler.weights.nonzero().flatten().tolist()
    elif isinstance(sampler, torch_data.RandomSampler):
        numbers = list(range(len(sampler.data_source)))
    elif again != drawn or isinstance(sampler, torch_data.SubsetRandomSampler):
        numbers = sorted({*drawn, *again})
    if len(set(drawn)) < len(drawn):
        notes.append(Note("sampler_repeats", count=len(numbers)))
    if again != drawn:
        notes.append(Note("loader_shuffles"))
    dataset: Any = loader.dataset
    if hasattr(dataset, "__len__") and len(numbers) < len(dataset):
        notes.append(Note("sampler_takes_some", count=len(numbers), total=len(dataset)))
    return numbers
