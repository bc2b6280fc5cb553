"""From a name, a path or a Python object to a data set.

A file's reader is chosen by its content, and a folder's by what it holds.
"""

import os
import tempfile
import zipfile
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from cqp_deploy.data.arrays import (
    find_idx_files,
    from_named_arrays,
    read_idx_folder,
    read_npy,
    read_npz,
    split_named,
)
from cqp_deploy.data.builtin import BUILT_IN
from cqp_deploy.data.dataset import Contents, Dataset, Hints, Samples
from cqp_deploy.data.events import EVENT_SUFFIXES, is_shd, read_nmnist, read_shd
from cqp_deploy.data.folders import IMAGE_SUFFIXES, list_samples, read_images, visible
from cqp_deploy.data.objects import read_object
from cqp_deploy.data.samples import assemble
from cqp_deploy.data.sheets import read_parquet, read_workbook
from cqp_deploy.data.table_text import Text, text_file
from cqp_deploy.data.tables import read_tables
from cqp_deploy.ir.history import SPLITS
from cqp_deploy.support import limits
from cqp_deploy.support.errors import CqpError, InputError
from cqp_deploy.support.hdf5 import Tree, read_hdf5

_NO_HINTS = Hints()
_SUFFIXES = ((".csv", ".tsv"), (".xlsx",), (".parquet",), (".h5", ".hdf5"), (".npz",))
_KINDS = {b"\x93NUMPY": "npy", b"\x89HDF": "hdf5", b"PAR1": "parquet"}
_SAVE_AGAIN = "Save it as xlsx, CSV or .npz."
_REFUSED = {
    b"\xd0\xcf\x11\xe0": ("an old Excel file (xls), or one with a password", _SAVE_AGAIN),
    b"\x1f\x8b": ("compressed with gzip", "Unpack it."),
    b"MATLAB": ("a MATLAB file", _SAVE_AGAIN),
    b"\x80": ("a pickle, and loading one could run code", _SAVE_AGAIN),
}
_MOST_MEMBERS = 1_000_000


def load_dataset(data: Any, hints: Hints = _NO_HINTS) -> Dataset:
    return DataSource(data).dataset(hints)


def source_name(data: Any) -> str | None:
    """What loads the same data again, from any folder. Data in Python has no such name."""
    if not isinstance(data, str | os.PathLike):
        return None
    if data in BUILT_IN:
        return str(data)
    return os.path.abspath(Path(data).expanduser())  # noqa: PTH100 (keeps the user's links)


class DataSource:
    """A convolutional module needs the samples' shape before it can say how they are to be read."""

    def __init__(self, data: Any) -> None:
        self._data = data
        self._last: tuple[Hints, Contents] | None = None

    @property
    def is_stored(self) -> bool:
        return isinstance(self._data, str | os.PathLike)

    def sample_shape(self, hints: Hints) -> tuple[int, ...]:
        """With its time axis, if it has one."""
        if isinstance(self._data, Dataset):
            return self._data.sample_shape
        splits = self._contents(hints).splits
        return splits[min(splits, key=SPLITS.index)].inputs.shape[1:]

    def dataset(self, hints: Hints) -> Dataset:
        if isinstance(self._data, Dataset):
            return self._data
        return assemble(self._contents(hints), source_name(self._data), hints)

    def _contents(self, hints: Hints) -> Contents:
        if self._last:
            before, contents = self._last
            # A loader may give its samples only once. Files, and events, are read as the hints say.
            is_fixed = not (self.is_stored or contents.binning)
            for_reader = replace(hints, time_last=before.time_last, purpose=before.purpose)
            if is_fixed or for_reader == before:
                return contents
        self._last = hints, _read(self._data, hints)
        return self._last[1]


def _read(data: Any, hints: Hints) -> Contents:
    name = source_name(data)
    if name is None:
        return read_object(data, hints)
    if name in BUILT_IN:
        return BUILT_IN[name]()
    if not os.path.exists(name):  # noqa: PTH110 (no error for a name that is too long)
        raise InputError(
            f"The data '{data}' is neither a known name nor a path that exists.",
            f"Pass --data with a path, or one of {', '.join(BUILT_IN)}.",
        )
    try:
        return read_path(Path(name), hints)
    except OSError as error:
        raise InputError(
            f"{error.filename or name} cannot be read: {error.strerror or error}.",
            "Check the path and its permissions.",
        ) from error


def read_path(path: Path, hints: Hints) -> Contents:
    """A source that is called test holds test samples, unless it has splits of its own."""
    if path.is_dir():
        contents, is_test = _read_folder(path, hints), path.name.lower() in ("test", "testing")
    else:
        contents, is_test = _read_file(path, hints), split_named(path.stem) == "test"
    if is_test and list(contents.splits) == ["train"]:
        return replace(contents, splits={"test": contents.splits["train"]})
    return contents


def _kind(path: Path) -> str:
    limits.check_file(path, limits.MAX_DATA_BYTES, "data file")
    with path.open("rb") as file:
        head = file.read(8)
    if head.startswith(b"PK\x03\x04"):
        return _kind_of_archive(path)
    for start, (what, remedy) in _REFUSED.items():
        if head.startswith(start) and (start != b"\x80" or head[1:2] < b"\x06"):
            raise InputError(f"{path} is {what}.", remedy)
    return next((kind for start, kind in _KINDS.items() if head.startswith(start)), "text")


def _kind_of_archive(path: Path) -> str:
    with limits.reading(path), zipfile.ZipFile(path) as archive:
        names = archive.namelist()
    if "xl/workbook.xml" in names:
        return "xlsx"
    if "content.xml" in names or any(name.endswith("/data.pkl") for name in names):
        what = "an OpenDocument file" if "content.xml" in names else "a PyTorch file"
        raise InputError(f"{path} is {what}, which is not read as data.", _SAVE_AGAIN)
    return "npz" if all(name.endswith(".npy") for name in names) else "zip"


def _read_file(path: Path, hints: Hints) -> Contents:
    if path.name in {found.name for found in find_idx_files(path.parent).values()}:
        raise InputError(f"{path} is one IDX file of several.", "Pass its folder as --data.")
    kind = _kind(path)
    if kind == "text" and path.suffix.lower() in (*IMAGE_SUFFIXES, *EVENT_SUFFIXES):
        read = read_images if path.suffix.lower() in IMAGE_SUFFIXES else read_nmnist
        return read({"train": [(path, None)]}, hints)
    if kind == "zip":
        return _read_zipped_folder(path, hints)
    if kind == "xlsx":
        return read_tables(read_workbook(path), hints)
    return read_npy([path]) if kind == "npy" else _read_splits({"train": path}, hints)


def _read_splits(paths: dict[str, Path], hints: Hints) -> Contents:
    kind = _kind(next(iter(paths.values())))
    if kind == "hdf5":
        most = limits.MAX_DATA_ELEMENTS, limits.MAX_DATA_BYTES
        trees = {split: read_hdf5(path, *most) for split, path in paths.items()}
        if all(map(is_shd, trees.values())):
            return read_shd(trees, hints)
        found = {s: from_named_arrays(_arrays(tree), str(paths[s])) for s, tree in trees.items()}
    elif kind == "npz":
        found = {split: read_npz(path) for split, path in paths.items()}
    else:
        return read_tables({split: _table(path, hints) for split, path in paths.items()}, hints)
    if len(found) == 1:
        return next(iter(found.values()))
    return Contents({split: _only_split(each, paths[split]) for split, each in found.items()})


def _table(path: Path, hints: Hints) -> Text:
    kind = _kind(path)
    if kind == "xlsx":
        return next(iter(read_workbook(path).values()))
    return read_parquet(path) if kind == "parquet" else text_file(path, hints.text_encoding)


def _arrays(tree: Tree) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for name, item in tree.items():
        inner = _arrays(item) if isinstance(item, Tree) else {"": item}
        found |= {f"{name}/{key}".rstrip("/"): values for key, values in inner.items()}
    return found


def _only_split(contents: Contents, path: Path) -> Samples:
    if len(contents.splits) > 1:
        raise InputError(f"{path} has splits of its own.", "Pass that file alone.")
    return next(iter(contents.splits.values()))


def _read_folder(folder: Path, hints: Hints) -> Contents:
    if find_idx_files(folder):
        return read_idx_folder(folder)
    if recordings := list_samples(folder, EVENT_SUFFIXES):
        return read_nmnist(recordings, hints)
    if images := list_samples(folder, IMAGE_SUFFIXES):
        return read_images(images, hints)
    files = [path for path in visible(folder) if not path.name.startswith("~$")]
    if arrays := [path for path in files if path.suffix.lower() == ".npy"]:
        return read_npy(arrays)
    for suffixes in _SUFFIXES:
        paths = [path for path in files if path.suffix.lower() in suffixes]
        if len(paths) == 1:
            return read_path(paths[0], hints)
        if paths:
            return _read_splits(_by_split(paths), hints)
    raise InputError(
        f"The folder {folder} holds no data in a known layout.",
        "Give IDX, NumPy or HDF5 files, tables, or images or event recordings in a folder for each class.",
    )


def _by_split(paths: Sequence[Path]) -> dict[str, Path]:
    named = {split: path for path in paths if (split := split_named(path.stem))}
    if len(named) < len(paths):
        suffix = paths[0].suffix
        raise InputError(
            f"{paths[0].parent} holds several {suffix} files, and their names do not say which is which.",
            f"Pass one file, or name them train{suffix} and test{suffix}.",
        )
    return named


def _read_zipped_folder(path: Path, hints: Hints) -> Contents:
    with tempfile.TemporaryDirectory(prefix="cqp-") as work:
        folder = root = Path(work) / path.name
        with limits.reading(path), zipfile.ZipFile(path) as archive:
            limits.check_archive(archive, path, limits.MAX_DATA_BYTES)
            members = archive.infolist()
            if len(members) > _MOST_MEMBERS or any(member.flag_bits & 1 for member in members):
                raise InputError(f"{path} has a password, or too many files.", "Unpack it.")
            archive.extractall(root)
        # Zipping a folder puts it around all that it holds.
        while len(inside := _without_notes(folder)) == 1 and inside[0].is_dir():
            folder = inside[0]
        try:
            return read_path(folder, hints)
        except CqpError as error:
            raise type(error)(error.cause.replace(str(root), str(path)), error.remedy) from error


def _without_notes(folder: Path) -> list[Path]:
    return [path for path in visible(folder) if path.suffix.lower() not in (".md", ".txt")]
