"""Which PyTorch Dataset each sample comes from. That shows leaks, augmentation and the classes' names."""

from bisect import bisect_right
from collections.abc import Hashable, Iterable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray
from torch.utils import data as torch_data

from cqp_deploy.data.batches import as_array, item_of, named
from cqp_deploy.data.checks import PAIRS, overlap_note
from cqp_deploy.data.contents import Samples
from cqp_deploy.support.notes import Note

Origins = list[tuple[Any, int]]
"""Each sample's data set, and its number there. Empty if they are not known."""
_READ_TWICE = 8


def origins_of(dataset: Any, numbers: Iterable[int]) -> Origins:
    return [_origin(dataset, number) for number in numbers]


def _origin(dataset: Any, number: int) -> tuple[Any, int]:
    """The data set that really holds a sample, and its number there."""
    if type(dataset) is torch_data.Subset:
        return _origin(dataset.dataset, int(dataset.indices[number]))
    if type(dataset) is torch_data.ConcatDataset:
        part = bisect_right(dataset.cumulative_sizes, number)
        return _origin(dataset.datasets[part], number - [0, *dataset.cumulative_sizes][part])
    return dataset, number


def _identity(dataset: Any) -> Hashable:
    """Two of torchvision's data sets may read the same files, each with its own transform."""
    if not type(dataset).__module__.startswith("torchvision.") or not getattr(
        dataset, "root", None
    ):
        return id(dataset)
    settings = {k: str(v) for k, v in vars(dataset).items() if isinstance(v, str | int)}
    return type(dataset), str(dataset.root), len(dataset), *sorted(settings.items())


def _class_titles(dataset: Any) -> tuple[str, ...]:
    """What its class numbers stand for, if it says so and gives them unchanged."""
    if getattr(dataset, "target_transform", None) is not None:
        return ()
    numbers = getattr(dataset, "class_to_idx", None)
    if isinstance(numbers, dict) and set(numbers.values()) == set(range(len(numbers))):
        return tuple(map(str, sorted(numbers, key=numbers.__getitem__)))
    classes = getattr(dataset, "classes", None)
    are_titles = isinstance(classes, list | tuple) and all(isinstance(x, str) for x in classes)
    return tuple(classes or ()) if are_titles and numbers is None else ()


def varies(origins: Origins) -> bool:
    """Whether a sample is another each time that it is read."""
    for dataset, number in origins[:_READ_TWICE]:
        one, other = (next(iter(named(item_of(dataset, number)).values())) for _ in range(2))
        if hasattr(one, "shape") and as_array(one).tobytes() != as_array(other).tobytes():
            return True
    return False


def shared(read: dict[str, Origins], splits: dict[str, Samples]) -> Iterator[Note]:
    """Samples that are in two splits, though transforms hide it. Equal ones are found by value."""
    datasets = {id(dataset): dataset for each in read.values() for dataset, _ in each}
    same = {key: _identity(dataset) for key, dataset in datasets.items()}
    places = {
        name: {(same[id(dataset)], n): place for place, (dataset, n) in enumerate(each)}
        for name, each in read.items()
        if len(each) == len(splits[name].inputs) and len(read) > 1
    }
    for later, earlier in (pair for pair in PAIRS if set(pair) <= set(places)):
        own, others = places[later], places[earlier]
        ours, theirs = splits[later].inputs, splits[earlier].inputs
        if any(not np.array_equal(ours[own[k]], theirs[others[k]]) for k in own if k in others):
            in_both = np.array([key in others for key in own])
            yield overlap_note(later, earlier, in_both, is_leak=True)


def renumber(
    labels: dict[str, NDArray[Any]],
    read: dict[str, Origins],
    known: tuple[str, ...],
    notes: list[Note],
    doubts: list[Note],
) -> tuple[str, ...]:
    """Each ImageFolder numbers the classes that it finds. All get the model's numbers, or the first's."""
    for name, given in labels.items():
        origins = read[name]
        if given.shape != (len(origins),) or given.dtype.kind not in "iu":
            continue
        for key, dataset in {id(dataset): dataset for dataset, _ in origins}.items():
            own = np.array([id(each) == key for each, _ in origins])
            titles = _class_titles(dataset)
            if not 0 <= given[own].min() <= given[own].max() < len(titles):
                continue
            known = known or titles
            if set(titles).isdisjoint(known):
                doubts.append(Note("other_titles", titles=titles[:20], known=known[:20]))
            elif titles != known[: len(titles)]:
                known += tuple(title for title in titles if title not in known)
                numbers = np.array([known.index(title) for title in titles])
                labels[name] = np.where(own, numbers[given * own], labels[name])
                notes.append(Note("classes_renumbered", titles=titles[:20], known=known[:20]))
    return known
