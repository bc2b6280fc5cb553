"""A file for each sample, in a folder for each class."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cqp_deploy.data.arrays import split_named
from cqp_deploy.data.contents import Samples
from cqp_deploy.support.errors import InputError
from cqp_deploy.support.limits import MAX_DATA_ELEMENTS, check_shape
from cqp_deploy.support.progress import track

Listing = dict[str, list[tuple[Path, str | None]]]
"""For each split, its files with their classes."""


def visible(folder: Path) -> list[Path]:
    return sorted(path for path in folder.iterdir() if not path.name.startswith((".", "__")))


def list_samples(folder: Path, suffixes: tuple[str, ...]) -> Listing:
    def files(parent: Path, label: str | None) -> list[tuple[Path, str | None]]:
        return [(path, label) for path in visible(parent) if path.suffix.lower() in suffixes]

    def classes(parent: Path) -> list[tuple[Path, str | None]]:
        folders = [child for child in visible(parent) if child.is_dir()]
        return [item for child in folders for item in files(child, child.name)] or files(
            parent, None
        )

    children = [child for child in visible(folder) if child.is_dir()]
    splits = {split: child for child in children if (split := split_named(child.name))}
    # A lone folder called "train", among others, is more likely a class than a split.
    if not splits or (
        len(splits) == 1 < len(children) and files(next(iter(splits.values())), None)
    ):
        splits = {"train": folder}
    return {split: found for split, child in splits.items() if (found := classes(child))}


def stack_samples(listing: Listing, read: Callable[[Path], NDArray[Any]]) -> dict[str, Samples]:
    first = next(iter(listing.values()))[0][0]
    shape = read(first).shape
    check_shape((sum(map(len, listing.values())), *shape), "The folder", MAX_DATA_ELEMENTS)
    splits = {}
    for split, found in listing.items():
        inputs = np.empty((len(found), *shape), dtype=np.uint8)
        for index, (path, _) in enumerate(track(found, f"Reading the {split} samples")):
            sample = read(path)
            if sample.shape != shape:
                raise InputError(
                    f"{path} has shape {sample.shape}, but {first} has {shape}.",
                    "Resize all samples to one size.",
                )
            inputs[index] = sample
        labels = [label for _, label in found]
        names = tuple(f"{label}/{path.name}" if label else path.name for path, label in found)
        splits[split] = Samples(inputs, None if labels[0] is None else np.array(labels), names)
    return splits
