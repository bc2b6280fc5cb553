"""Data that is already in Python: arrays, tensors, and PyTorch's Datasets and DataLoaders."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch.utils.data import DataLoader, Dataset, IterableDataset

from cqp_deploy.data.arrays import from_named_arrays, split_named
from cqp_deploy.data.samples import Contents, Samples
from cqp_deploy.support.errors import InputError
from cqp_deploy.support.limits import MAX_DATA_ELEMENTS, check_shape

_FORMS = (
    "Pass an array, an (inputs, labels) pair, a Dataset or a DataLoader, "
    "or a dict of those with the keys 'train', 'test' and, if you have one, 'validation'."
)


def read_object(data: Any) -> Contents:
    try:
        if isinstance(data, Mapping):
            return _from_mapping(data)
        if _is_pair(data) and all(isinstance(part, tuple | Dataset | DataLoader) for part in data):
            return Contents(_samples(data[0]), _samples(data[1]))
        return Contents(_samples(data))
    except (ValueError, TypeError) as error:
        raise InputError(f"The data cannot be read as arrays ({error}).", _FORMS) from error


def _from_mapping(data: Mapping[str, Any]) -> Contents:
    if not data or not set(data) <= {"train", "test", "validation", "val"}:
        return from_named_arrays({key: _array(value) for key, value in data.items()}, "The data")
    splits = {split_named(key): _samples(value) for key, value in data.items()}
    return Contents(splits.get("train"), splits.get("test"), splits.get("validation"))


def _samples(data: Any) -> Samples:
    if isinstance(data, DataLoader):
        with torch.random.fork_rng(devices=[]):  # a shuffling loader gives the same order each time
            torch.manual_seed(0)
            return _gather(data, batched=True)
    if isinstance(data, IterableDataset):
        return _gather(data, batched=False)
    if isinstance(data, Dataset):
        indexed: Any = data
        return _gather((indexed[index] for index in range(len(indexed))), batched=False)
    if isinstance(data, tuple) and _is_pair(data):
        return Samples(_array(data[0]), None if data[1] is None else _array(data[1]))
    if not hasattr(data, "__len__"):
        raise InputError(f"A {type(data).__name__} is not data.", _FORMS)
    return Samples(_array(data))


def _gather(items: Any, batched: bool) -> Samples:
    inputs: list[NDArray[Any]] = []
    labels: list[NDArray[Any]] = []
    values = 0
    for item in items:
        sample, *rest = item if isinstance(item, tuple | list) else (item,)
        inputs.append(_array(sample))
        labels.extend(_array(label) for label in rest[:1])
        values += inputs[-1].size
        check_shape([values], "The data", MAX_DATA_ELEMENTS)
    join = np.concatenate if batched else np.stack
    return Samples(join(inputs), join(labels) if labels else None)


def _is_pair(data: Any) -> bool:
    return isinstance(data, tuple | list) and len(data) == 2


def _array(values: Any) -> NDArray[Any]:
    if isinstance(values, torch.Tensor):
        values = values.detach().cpu()
        values = values.float() if values.is_floating_point() else values
    return np.asarray(values)
