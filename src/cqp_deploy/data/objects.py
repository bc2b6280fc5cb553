"""Data that is already in Python: arrays, tensors, and PyTorch's Datasets and DataLoaders."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch.utils import data as torch_data
from torch.utils.data import DataLoader, Dataset, IterableDataset

from cqp_deploy.data.arrays import from_named_arrays, split_named
from cqp_deploy.data.dataset import Contents, Hints, Samples, one_by_one
from cqp_deploy.data.events import holds_events, read_tonic
from cqp_deploy.support.errors import InputError
from cqp_deploy.support.limits import MAX_DATA_ELEMENTS, check_shape
from cqp_deploy.support.notes import Note

_Batches = list[NDArray[Any]]

_NUMPY_FLOATS = (torch.float16, torch.float32, torch.float64)
_FORMS = (
    "Pass an array, an (inputs, labels) pair, a Dataset or a DataLoader, "
    "or a dict of those with the keys 'train', 'test' and, if you have one, 'validation'."
)


def read_object(data: Any, hints: Hints) -> Contents:
    notes: list[Note] = []
    if isinstance(data, Mapping):
        if not data or not set(data) <= {"train", "test", "validation", "val"}:
            return from_named_arrays({key: _array(v) for key, v in data.items()}, "The data")
        parts = {split_named(key) or key: value for key, value in data.items()}
    elif _is_pair(data) and all(map(_is_split, data)):
        parts = {"train": data[0], "test": data[1]}
    else:
        parts = {"train": data}
    sources = {name: x.dataset if isinstance(x, DataLoader) else x for name, x in parts.items()}
    if any(map(holds_events, sources.values())) and all(map(_gives_its_items, parts.values())):
        return read_tonic(sources, hints)
    read = {name: _batches(part, notes) for name, part in parts.items()}
    inputs = _joined({name: found for name, (found, _) in read.items()}, notes)
    labels = _joined({name: found for name, (_, found) in read.items() if found}, [])
    splits = {name: _samples(inputs[name], labels.get(name), read[name][0]) for name in read}
    splits = _with_lengths(splits)
    framed = any(hasattr(source, "sensor_size") for source in sources.values())
    return Contents(splits, timed=(framed and _are_frames(inputs)) or None, notes=notes)


def _samples(joined: NDArray[Any], labels: NDArray[Any] | None, batches: _Batches) -> Samples:
    if joined.ndim < 2:
        return Samples(joined, labels)
    shapes = (batch.shape[1:] for batch in batches for _ in range(len(batch)))
    own = (x[tuple(map(slice, shape))] for x, shape in zip(joined, shapes, strict=True))
    return Samples(joined, labels, given=one_by_one(own))


def _with_lengths(splits: dict[Any, Samples]) -> dict[Any, Samples]:
    shapes = {
        name: np.array([sample.shape for sample in samples.given])
        for name, samples in splits.items()
        if samples.given is not None and len(samples.given)
    }
    if (
        len(shapes) < len(splits)
        or len({samples.inputs.shape[1:] for samples in splits.values()}) > 1
    ):
        return splits
    varying = np.flatnonzero(np.ptp(np.concatenate(list(shapes.values())), axis=0))
    if not len(varying):
        return splits
    return {name: replace(x, lengths=shapes[name][:, varying[0]]) for name, x in splits.items()}


def _are_frames(inputs: dict[Any, NDArray[Any]]) -> bool:
    """As tonic's ToFrame gives them: steps × polarity × units, or × rows × columns."""
    return all(x.ndim > 4 or (x.ndim == 4 and x.shape[2] == 1) for x in inputs.values())


def _is_split(data: Any) -> bool:
    return isinstance(data, tuple | Dataset | DataLoader) or hasattr(data, "sensor_size")


def _gives_its_items(data: Any) -> bool:
    """A loader with a `collate_fn` of its own may bin the events itself."""
    usual = (torch_data.default_collate, torch_data.default_convert)
    return not isinstance(data, DataLoader) or data.collate_fn in usual


def _batches(data: Any, notes: list[Note]) -> tuple[_Batches, _Batches]:
    """Of the inputs, and of the labels if there are any."""
    if isinstance(data, DataLoader):
        return _gather(_batches_of(data, notes), batched=True)
    if isinstance(data, IterableDataset):
        return _gather(data, batched=False)
    if isinstance(data, Dataset) or _has_labelled_items(data):
        indexed: Any = data
        return _gather((indexed[index] for index in range(len(indexed))), batched=False)
    if isinstance(data, tuple) and _is_pair(data):
        return _as_batches(data[0]), [] if data[1] is None else _as_batches(data[1])
    if not hasattr(data, "__len__"):
        raise InputError(f"A {type(data).__name__} is not data.", _FORMS)
    return _as_batches(data), []


def _as_batches(values: Any) -> _Batches:
    if isinstance(values, list) and values and getattr(values[0], "ndim", 0) > 0:
        return [_array(sample)[None] for sample in values]
    return [_array(values)]


def _gather(items: Iterable[Any], batched: bool) -> tuple[_Batches, _Batches]:
    inputs: _Batches = []
    labels: _Batches = []
    values = 0
    for item in items:
        parts = item[:2] if isinstance(item, tuple | list) else (item,)
        for found, part in zip((inputs, labels), map(_array, parts), strict=False):
            found.append(part if batched else part[None])
        values += inputs[-1].size
        check_shape([values], "The data", MAX_DATA_ELEMENTS)
    if not inputs:
        raise InputError("The data has no samples.", _FORMS)
    return inputs, labels


def _joined(splits: dict[Any, _Batches], notes: list[Note]) -> dict[Any, NDArray[Any]]:
    """Samples that differ in length alone are padded with silence, in all splits alike."""
    if all(len(batches) == 1 for batches in splits.values()):
        return {name: batches[0] for name, batches in splits.items()}
    shapes = {batch.shape[1:] for batches in splits.values() for batch in batches}
    if len(shapes) > 1:
        sizes = [sorted(set(axis)) for axis in zip(*shapes, strict=False)]
        varying = [axis for axis, found in enumerate(sizes) if len(found) > 1]
        axes = {len(shape) for shape in shapes}
        if len(axes) > 1 or len(sizes) < 2 or varying not in ([0], [len(sizes) - 1]):
            raise InputError(
                f"The data holds samples of different shapes: {sorted(shapes)[:4]}.",
                "Give every sample the same shape. Only the number of steps may differ.",
            )
        lengths, longest = sizes[varying[0]], [found[-1] for found in sizes]
        notes.append(Note("padded_samples", shortest=lengths[0], longest=lengths[-1]))
        count = sum(len(batch) for batches in splits.values() for batch in batches)
        check_shape([count, *longest], "The padded data", MAX_DATA_ELEMENTS)
        splits = {name: [_padded(b, longest) for b in batches] for name, batches in splits.items()}
    return {name: np.concatenate(batches) for name, batches in splits.items()}


def _padded(batch: NDArray[Any], shape: list[int]) -> NDArray[Any]:
    missing = np.subtract(shape, batch.shape[1:])
    return np.pad(batch, [(0, 0), *((0, count) for count in missing)])


def _has_labelled_items(data: Any) -> bool:
    """As a list of pairs has, and tonic's data sets, which are not PyTorch's."""
    indexed = hasattr(data, "__getitem__") and hasattr(data, "__len__")
    if not indexed or isinstance(data, tuple | Mapping) or hasattr(data, "shape") or not len(data):
        return False
    item = data[0]
    return isinstance(item, tuple) and _is_pair(item) and getattr(item[0], "ndim", 0) > 0


def _is_pair(data: Any) -> bool:
    return isinstance(data, tuple | list) and len(data) == 2


def _array(values: Any) -> NDArray[Any]:
    if isinstance(values, torch.Tensor):
        values = values.detach().cpu().to_dense()
        is_unknown_to_numpy = values.is_floating_point() and values.dtype not in _NUMPY_FLOATS
        values = values.float() if is_unknown_to_numpy else values
    try:
        return np.asarray(values)
    except (ValueError, TypeError) as error:
        raise InputError(f"The data cannot be read as arrays ({error}).", _FORMS) from error


def _batches_of(loader: DataLoader[Any], notes: list[Note]) -> Iterator[list[Any]]:
    """Inputs and labels: each sample once, and on the first axis, wherever the loader has it."""
    with torch.random.fork_rng(devices=[]):  # a shuffling loader gives the same order each time
        axes, distinct = None, None
        if loader.batch_sampler is not None and not isinstance(loader.dataset, IterableDataset):
            axes, distinct = _sample_axes(loader), _without_repeats(loader, notes)
        torch.manual_seed(0)
        for batch in distinct or loader:
            parts = list(batch[:2]) if isinstance(batch, tuple | list) else [batch]
            if loader.batch_sampler is None and len(parts) == 2 and not _shape(parts[1]):
                yield [torch.as_tensor(part)[None] for part in parts]  # single samples
                continue
            found = axes or _axes_by_label(parts)
            if any(found):
                notes.append(Note("batches_transposed"))
            yield [p.swapaxes(0, n) if n else p for p, n in zip(parts, found, strict=False)]


def _sample_axes(loader: DataLoader[Any]) -> list[int]:
    """The axis that grows with the batch. Sizes alone cannot tell 16 steps from 16 samples."""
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


def _without_repeats(loader: DataLoader[Any], notes: list[Note]) -> Iterable[Any] | None:
    """None unless the sampler repeats samples, whose copies would land in training and test."""
    sampler = getattr(loader.batch_sampler, "sampler", None)
    torch.manual_seed(0)
    drawn = [int(index) for batch in loader.batch_sampler or () for index in batch]
    if len(set(drawn)) == len(drawn):
        return None
    indices = sorted(set(drawn))
    if isinstance(sampler, torch_data.WeightedRandomSampler):
        indices = sampler.weights.nonzero().flatten().tolist()
    elif isinstance(sampler, torch_data.RandomSampler):
        indices = list(range(len(sampler.data_source)))
    notes.append(Note("sampler_repeats", count=len(indices)))
    size = loader.batch_size or 64
    return DataLoader(loader.dataset, size, sampler=indices, collate_fn=loader.collate_fn)


def _shape(values: Any) -> tuple[int, ...]:
    return tuple(getattr(values, "shape", ()))
