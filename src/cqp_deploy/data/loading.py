"""Choose the reader for a name, a path or a Python object."""

import os
from pathlib import Path
from typing import Any

from cqp_deploy.data import folders
from cqp_deploy.data.arrays import read_npy, read_npz
from cqp_deploy.data.builtin import BUILT_IN
from cqp_deploy.data.dataset import Dataset
from cqp_deploy.data.events import EVENT_SUFFIXES, read_events
from cqp_deploy.data.idx import find_idx_files, read_idx_folder
from cqp_deploy.data.objects import read_object
from cqp_deploy.data.samples import Contents, Hints, assemble
from cqp_deploy.data.tables import TABLE_SUFFIXES, read_tables
from cqp_deploy.ir.history import Binning
from cqp_deploy.support.errors import InputError
from cqp_deploy.support.limits import MAX_DATA_BYTES, check_file

_NO_HINTS = Hints()


def load_dataset(data: Any, hints: Hints = _NO_HINTS) -> Dataset:
    return DataSource(data).dataset(hints)


class DataSource:
    """A convolutional module needs the samples' shape before it can say how they are to be read."""

    def __init__(self, data: Any) -> None:
        self._data = data
        self._read: dict[Hints, tuple[Contents, str | None]] = {}

    @property
    def is_stored(self) -> bool:
        return isinstance(self._data, str | os.PathLike)

    def sample_shape(self, hints: Hints) -> tuple[int, ...]:
        """With its time axis, if it has one."""
        if isinstance(self._data, Dataset):
            return self._data.sample_shape
        contents, _ = self._contents(hints)
        samples = contents.train or contents.test or contents.validation
        return samples.inputs.shape[1:] if samples else ()

    def dataset(self, hints: Hints) -> Dataset:
        if isinstance(self._data, Dataset):
            return self._data
        contents, source = self._contents(hints)
        return assemble(contents, source, hints)

    def _contents(self, hints: Hints) -> tuple[Contents, str | None]:
        # Of the hints that an import adds, only those for event recordings change what is read.
        key = Hints(steps=hints.steps, binning=hints.binning) if self.is_stored else _NO_HINTS
        if key not in self._read:
            self._read = {key: _read(self._data, hints)}
        return self._read[key]


def _read(data: Any, hints: Hints) -> tuple[Contents, str | None]:
    if not isinstance(data, str | os.PathLike):
        return read_object(data), None
    if data in BUILT_IN:
        return BUILT_IN[str(data)](), str(data)
    path = Path(os.path.abspath(Path(data).expanduser()))  # noqa: PTH100 (keeps the user's links)
    if not os.path.exists(path):  # noqa: PTH110 (no error for a name that is too long)
        raise InputError(
            f"The data '{data}' is neither a known name nor a path that exists.",
            f"Pass --data with a path, or one of {', '.join(BUILT_IN)}.",
        )
    try:
        return _read_folder(path, hints) if path.is_dir() else _read_file(path, hints), str(path)
    except OSError as error:
        raise InputError(
            f"{error.filename or path} cannot be read: {error.strerror or error}.",
            "Check the path and its permissions.",
        ) from error


def _read_file(path: Path, hints: Hints) -> Contents:
    check_file(path, MAX_DATA_BYTES, "data file")
    with path.open("rb") as file:
        head = file.read(6)
    if head.startswith(b"PK\x03\x04"):
        return read_npz(path)
    if head == b"\x93NUMPY":
        return read_npy([path])
    if path.name in {found.name for found in find_idx_files(path.parent).values()}:
        raise InputError(f"{path} is one IDX file of several.", "Pass its folder as --data.")
    return read_tables([path], hints)


def _read_folder(folder: Path, hints: Hints) -> Contents:
    if find_idx_files(folder):
        return read_idx_folder(folder)
    if recordings := folders.list_samples(folder, EVENT_SUFFIXES):
        return read_events(recordings, hints.steps, hints.binning or Binning())
    if images := folders.list_samples(folder, folders.IMAGE_SUFFIXES):
        return folders.read_images(images)
    files = folders.visible(folder)
    if arrays := [path for path in files if path.suffix.lower() == ".npy"]:
        return read_npy(arrays)
    if tables := [path for path in files if path.suffix.lower() in TABLE_SUFFIXES]:
        return read_tables(tables, hints)
    raise InputError(
        f"The folder {folder} holds no data in a known layout.",
        "Give IDX, .npy or CSV files, or images or event recordings in a folder for each class.",
    )
