"""NumPy files: one .npy, an .npz, or a folder of .npy files. Nothing is unpickled."""

import math
import re
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from cqp_deploy.data.contents import Contents, Samples
from cqp_deploy.support.errors import InputError
from cqp_deploy.support.limits import (
    MAX_DATA_BYTES,
    MAX_DATA_ELEMENTS,
    check_archive,
    check_file,
    check_shape,
    reading,
)

_LABEL_WORDS = {"y", "label", "labels", "target", "targets"}
_INPUT_WORDS = {"x", "data", "input", "inputs", "image", "images", "features", "spikes", "samples"}
_SPLIT_WORDS = {
    **dict.fromkeys(("test", "testing"), "test"),
    **dict.fromkeys(("val", "valid", "validation"), "validation"),
    **dict.fromkeys(("train", "training"), "train"),
}


def split_named(name: str) -> str | None:
    """Which split a file, folder or key belongs to, if its name says."""
    return next((_SPLIT_WORDS[word] for word in words_of(name) if word in _SPLIT_WORDS), None)


def read_npz(path: Path) -> Contents:
    with reading(path), zipfile.ZipFile(path) as archive:
        check_archive(archive, path, MAX_DATA_BYTES)
        arrays: dict[str, NDArray[Any]] = {}
        for member in archive.infolist():
            with archive.open(member) as file:
                name = member.filename.removesuffix(".npy")
                arrays[name] = _read_array(file, member.file_size, f"'{name}' in {path}", arrays)
    return from_named_arrays(arrays, str(path))


def read_npy(paths: list[Path]) -> Contents:
    arrays: dict[str, NDArray[Any]] = {}
    for path in paths:
        check_file(path, MAX_DATA_BYTES, "data file")
        with reading(path), path.open("rb") as file:
            arrays[path.stem] = _read_array(file, path.stat().st_size, str(path), arrays)
    return from_named_arrays(arrays, str(paths[0].parent))


def from_named_arrays(arrays: Mapping[str, NDArray[Any]], source: str) -> Contents:
    if len(arrays) == 1:
        return Contents({"train": Samples(next(iter(arrays.values())))})
    if set(arrays) == {"arr_0", "arr_1"}:
        return Contents({"train": Samples(arrays["arr_0"], arrays["arr_1"])})
    found: dict[tuple[str, bool], list[str]] = {}
    for name in arrays:
        words = set(words_of(name))
        if words & (_LABEL_WORDS | _INPUT_WORDS) and "names" not in words:
            key = (split_named(name) or "train", bool(words & _LABEL_WORDS))
            found.setdefault(key, []).append(name)
    orphans = any((split, False) not in found for split, _ in found)
    if not found or orphans or any(len(names) > 1 for names in found.values()):
        raise InputError(
            f"{source} holds the arrays {sorted(arrays)}, and it is not clear which is which.",
            "Name them x and y, or x_train, y_train, x_test and y_test.",
        )
    inputs = {split: arrays[name] for (split, is_label), (name,) in found.items() if not is_label}
    labels = {split: arrays[name] for (split, is_label), (name,) in found.items() if is_label}
    return Contents({split: Samples(inputs[split], labels.get(split)) for split in inputs})


def words_of(name: str) -> list[str]:
    return [word.lower() for word in re.findall(r"[A-Z]+(?![a-z])|[A-Za-z][a-z]*", name)]


def _read_array(
    file: IO[bytes], size: int, name: str, earlier: dict[str, NDArray[Any]]
) -> NDArray[Any]:
    major, _ = npy.read_magic(file)
    read_header = npy.read_array_header_1_0 if major == 1 else npy.read_array_header_2_0
    shape, _, dtype = read_header(file)
    if dtype.hasobject:
        raise InputError(
            f"{name} holds Python objects, and loading those could run code.",
            "Save it as a plain array of numbers or strings.",
        )
    if np.prod(shape, dtype=float) * max(dtype.itemsize, 1) > size:
        raise InputError(
            f"{name} declares the shape {shape}, more than the file holds.",
            "It is truncated or damaged: save or copy it again.",
        )
    check_shape([math.prod(shape) + sum(x.size for x in earlier.values())], name, MAX_DATA_ELEMENTS)
    file.seek(0)
    return npy.read_array(file, allow_pickle=False)
