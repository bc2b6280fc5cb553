"""A file for each sample, in a folder for each class; and the account of a folder's other files."""

import os
import re
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cqp_deploy.data.arrays import split_named
from cqp_deploy.data.contents import Contents, Samples
from cqp_deploy.support import limits, ownership
from cqp_deploy.support.errors import InputError
from cqp_deploy.support.ledger import Ledger
from cqp_deploy.support.notes import Note
from cqp_deploy.support.progress import track

_MOST_LOOKED_AT = 1000
_LITTER = re.compile(
    r"\..*|~\$.*|__MACOSX|__pycache__|Thumbs\.db|desktop\.ini|Icon\r", re.IGNORECASE
)
_PAPERWORK = re.compile(
    r"(read_?me|licen[cs]e|copying|citation|change_?log|authors|notice|(md5|sha\d*)sums?)(\W.*)?"
    r"|.*\.(md|rst|pdf|html?|docx?|bib|py|ipynb|sh|m|md5|sha\d*|log|toml|cfg)",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class File:
    path: Path
    label: str | None = None

    @property
    def name(self) -> str:
        return f"{self.label}/{self.path.name}" if self.label else self.path.name


Listing = dict[str, list[File]]
"""For each split, its files."""


def visible(folder: Path) -> list[Path]:
    return [path for path in _children(folder) if not path.name.startswith("__")]


def _children(folder: Path) -> list[Path]:
    return [folder / x for x in sorted(os.listdir(folder)) if not _LITTER.fullmatch(x)]  # noqa: PTH208


def is_paperwork(path: Path) -> bool:
    """A README, a script and the like; or what one of our own commands wrote there."""
    if not path.is_dir():
        is_model = path.suffix == ".safetensors" and ownership.is_ours(path, ownership.MODEL)
        return is_model or bool(_PAPERWORK.fullmatch(path.name))
    marks = {"bundle.json": ownership.MANIFEST, "report.json": ownership.REPORT}
    return any(ownership.is_ours(path / name, mark) for name, mark in marks.items())


def files_of(listing: Listing) -> list[File]:
    return [file for files in listing.values() for file in files]


def list_samples(folder: Path, is_sample: Callable[[Path], bool]) -> Listing:
    def files(parent: Path, label: str | None) -> list[File]:
        return [File(x, label) for x in visible(parent) if is_sample(x) and not x.is_dir()]

    def classes(parent: Path) -> list[File]:
        found = [file for child in _subfolders(parent) for file in files(child, child.name)]
        return found or files(parent, None)

    children = _subfolders(folder)
    splits = {split: child for child in children if (split := split_named(child.name))}
    # A lone folder called "train", among others, is more likely a class than a split.
    if not splits or (len(splits) == 1 < len(children) and files(min(splits.values()), None)):
        splits = {"train": folder}
    return {split: found for split, child in splits.items() if (found := classes(child))}


def _subfolders(folder: Path) -> list[Path]:
    return [child for child in visible(folder) if child.is_dir() and not is_paperwork(child)]


def wrapped_folder(folder: Path) -> Path | None:
    """The one folder that it holds, if all else is paperwork and plain text."""
    inside = [x for x in visible(folder) if not is_paperwork(x) and x.suffix.lower() != ".txt"]
    is_alone = len(inside) == 1 and inside[0].is_dir()
    # A link to a folder above it would never end.
    return (
        inside[0] if is_alone and not folder.resolve().is_relative_to(inside[0].resolve()) else None
    )


def files_within(folder: Path) -> Iterator[Path]:
    """The first few at any depth, paperwork apart."""
    for parent, folders, names in islice(os.walk(folder), _MOST_LOOKED_AT):
        folders[:] = sorted(
            x for x in folders if not (_LITTER.fullmatch(x) or is_paperwork(Path(parent, x)))
        )
        paths = (Path(parent, name) for name in sorted(names) if not _LITTER.fullmatch(name))
        yield from islice((path for path in paths if not is_paperwork(path)), _MOST_LOOKED_AT)


def accounted(
    contents: Contents, folder: Path, read: Collection[Path], may_be_data: Callable[[Path], bool]
) -> Contents:
    """With a warning for what else in the folder may be data, and a note for the rest."""
    opened = {folder, *(x for each in {p.parent for p in read} for x in (each, *each.parents))}
    used = {*read, *opened}
    left = [
        child
        for parent in sorted(opened)
        if parent.is_relative_to(folder)
        for child in _children(parent)
        if child not in used and not is_paperwork(child)
    ]
    data, others = Ledger(), Ledger()
    for path in left:
        name = path.relative_to(folder).as_posix()
        if not path.is_dir():
            (data if may_be_data(path) else others)[name] = path
        elif inside := next(filter(may_be_data, files_within(path)), None):
            data[f"{name}/ (with {inside.relative_to(path).as_posix()})"] = path
        else:
            (others if os.access(path, os.R_OK) else data)[f"{name}/"] = path
    source, parts = f"the folder '{folder.name}'", "files and folders"
    return replace(
        contents,
        notes=(*contents.notes, *others.warnings(source, parts, Note("files_are_no_samples"))),
        doubts=(*contents.doubts, *data.warnings(source, parts, Note("files_may_be_samples"))),
    )


def training_part(splits: Mapping[Any, Any]) -> Any:
    """What may choose how all are read: test data sets nothing, unless there is no other."""
    return splits.get("train") or next(iter(splits.values()))


def stacked(
    listing: Listing, read: Callable[[File], NDArray[Any]], advice: str = ""
) -> dict[str, Samples]:
    first = files_of(listing)[0]
    sample = read(first)
    shape, dtype = sample.shape, sample.dtype
    limits.check_shape((len(files_of(listing)), *shape), "The folder", limits.MAX_DATA_ELEMENTS)
    splits = {}
    for split, files in listing.items():
        inputs = np.empty((len(files), *shape), dtype)
        for index, file in enumerate(track(files, f"Reading the {split} samples")):
            if (sample := read(file)).shape != shape:
                raise InputError(
                    f"{file.path} has shape {sample.shape}, but {first.path} has {shape}.",
                    f"Resize all samples to one size.{advice}",
                )
            inputs = inputs.astype(np.result_type(inputs, sample), copy=False)
            inputs[index] = sample
        labels = None if files[0].label is None else np.array([file.label for file in files])
        splits[split] = Samples(inputs, labels, tuple(file.name for file in files))
    return splits
