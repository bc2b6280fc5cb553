"""Files of arrays: NumPy's .npy and .npz, and IDX, as MNIST comes, plain or gzipped. Nothing is unpickled."""

import gzip
import math
import re
import zipfile
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from cqp_deploy.data.contents import Contents, Samples
from cqp_deploy.data.extras import ends_of, only_describes
from cqp_deploy.support import limits
from cqp_deploy.support.errors import InputError
from cqp_deploy.support.ledger import Ledger
from cqp_deploy.support.machine import FEWER_SAMPLES, require_memory
from cqp_deploy.support.notes import Note

_LABEL_WORDS = {"y", "label", "labels", "target", "targets"}
_INPUT_WORDS = {"x", "data", "input", "inputs", "image", "images", "features", "spikes", "samples"}
_ABOUT_OTHERS = {"name", "names", "len", "lens", "length", "lengths", "mask", "masks"}
_SPLIT_WORDS = {
    **dict.fromkeys(("test", "testing"), "test"),
    **dict.fromkeys(("val", "valid", "validation"), "validation"),
    **dict.fromkeys(("train", "training"), "train"),
}
_NAME = re.compile(r"(train|t10k|test)[-_.](images|labels)[-_.]idx\d", re.IGNORECASE)
_TYPES = {0x08: ">u1", 0x09: ">i1", 0x0B: ">i2", 0x0C: ">i4", 0x0D: ">f4", 0x0E: ">f8"}
_CHUNK_BYTES = 2**24
_LARGE_BYTES = 2**26


def split_named(name: str) -> str | None:
    """Which split a file, folder or key belongs to, if its name says."""
    return next((_SPLIT_WORDS[word] for word in words_of(name) if word in _SPLIT_WORDS), None)


def read_npz(path: Path) -> Contents:
    with limits.reading(path), zipfile.ZipFile(path) as archive:
        limits.check_archive(archive, path, limits.MAX_DATA_BYTES)
        arrays: dict[str, NDArray[Any]] = {}
        for member in archive.infolist():
            with archive.open(member) as file:
                name = member.filename.removesuffix(".npy")
                arrays[name] = _read_array(file, member.file_size, f"'{name}' in {path}", arrays)
    return from_named_arrays(arrays, str(path))


def read_npy(paths: list[Path]) -> Contents:
    arrays: dict[str, NDArray[Any]] = {}
    for path in paths:
        limits.check_file(path, limits.MAX_DATA_BYTES, "data file")
        with limits.reading(path), path.open("rb") as file:
            arrays[path.stem] = _read_array(file, path.stat().st_size, str(path), arrays, path)
    return from_named_arrays(arrays, str(paths[0].parent))


def from_named_arrays(arrays: Mapping[str, NDArray[Any]], source: str) -> Contents:
    ledger = Ledger(arrays)
    splits = _by_name(ledger, source)
    inputs = [samples.inputs for samples in splits.values()]
    harmless = [
        name
        for name in ledger.unused()
        if only_describes(arrays[name], bool(split_named(name)), inputs)
    ]
    ledger.dismiss(*harmless)
    for name in harmless:
        samples = splits.get(split := split_named(name) or "train")
        if samples and (ends := ends_of(np.asarray(arrays[name]), samples.inputs)) is not None:
            splits[split] = replace(samples, ends=ends)
    notes = [Note("only_describe", source=source, names=harmless[:20])] if harmless else []
    remedy = "Inputs and labels are called x and y, or x_train, y_test and so on. Remove all else."
    return Contents(splits, notes=notes, doubts=ledger.warnings(source, "arrays", remedy))


def _by_name(arrays: Ledger, source: str) -> dict[str, Samples]:
    if len(arrays) == 1:
        return {"train": Samples.of_arrays(arrays[next(iter(arrays))])}
    if set(arrays) == {"arr_0", "arr_1"}:
        return {"train": Samples.of_arrays(arrays["arr_0"], arrays["arr_1"])}
    found = roles_of(name for name, values in arrays.items() if np.ndim(values))
    orphans = any((split, False) not in found for split, _ in found)
    if not found or orphans or any(len(names) > 1 for names in found.values()):
        raise InputError(
            f"Of the arrays {sorted(arrays)} in {source}, it is not clear which is which.",
            "Name them x and y, or x_train, y_train, x_test and y_test.",
        )
    inputs = {split: arrays[name] for (split, is_label), (name,) in found.items() if not is_label}
    labels = {split: arrays[name] for (split, is_label), (name,) in found.items() if is_label}
    return {split: Samples.of_arrays(inputs[split], labels.get(split)) for split in inputs}


def roles_of(names: Iterable[str]) -> dict[tuple[str, bool], list[str]]:
    """The names that may be a split's labels (True) or its inputs (False). `x` wins over `x_mean`."""
    found: dict[tuple[str, bool], list[str]] = {}
    for name in names:
        words = set(words_of(name))
        if words & (_LABEL_WORDS | _INPUT_WORDS) and not words & _ABOUT_OTHERS:
            key = (split_named(name) or "train", bool(words & _LABEL_WORDS))
            found.setdefault(key, []).append(name)
    plain = {*_LABEL_WORDS, *_INPUT_WORDS, *_SPLIT_WORDS}
    return {
        key: [name for name in rivals if plain.issuperset(words_of(name))] or rivals
        for key, rivals in found.items()
    }


def words_of(name: str) -> list[str]:
    return [word.lower() for word in re.findall(r"[A-Z]+(?![a-z])|[A-Za-z][a-z]*", name)]


def _read_array(
    file: IO[bytes],
    size: int,
    name: str,
    earlier: dict[str, NDArray[Any]],
    path: Path | None = None,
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
    total = math.prod(shape) + sum(values.size for values in earlier.values())
    limits.check_shape([total], name, limits.MAX_DATA_ELEMENTS)
    if size >= _LARGE_BYTES and path:  # a change to such an array never reaches the file
        return np.asarray(npy.open_memmap(path, mode="c"))
    if size >= _LARGE_BYTES:
        require_memory(size, f"Reading {name}", FEWER_SAMPLES)
    file.seek(0)
    return npy.read_array(file, allow_pickle=False)


def find_idx_files(folder: Path) -> dict[tuple[str, str], Path]:
    """Files by (split, kind), here or where torchvision and unpacked archives put them."""
    for pattern in ("*idx*", "*idx*/*idx*", "raw/*idx*", "*/raw/*idx*"):
        found: dict[tuple[str, str], Path] = {}
        for path in sorted(folder.glob(pattern)):
            if (match := _NAME.search(path.name)) and path.is_file() and path.name[0] != ".":
                key = ("train" if match[1].lower() == "train" else "test", match[2].lower())
                first, unzipped = found.setdefault(key, path), path.name.split(".gz")[0]
                if first.parent != path.parent or first.name.split(".gz")[0] != unzipped:
                    raise InputError(
                        f"{folder} holds more than one data set: {first} and {path}.",
                        "Pass a folder that holds only one.",
                    )
        if found:
            return found
    return {}


def read_idx_folder(folder: Path) -> Contents:
    files = find_idx_files(folder)
    splits: dict[str, Samples] = {}
    for split in ("train", "test"):
        images, labels = files.get((split, "images")), files.get((split, "labels"))
        if images:
            splits[split] = Samples.of_arrays(
                _read_idx(images), _read_idx(labels) if labels else None
            )
        elif labels:
            raise InputError(f"{labels} has no images beside it.", "Add the images file.")
    if not splits:
        raise InputError(f"{folder} holds no IDX files.", "Remove the folder, or add them.")
    in_bytes = all(samples.inputs.dtype == np.uint8 for samples in splits.values())
    return Contents(splits, full_scale=255.0 if in_bytes else None, timed=False)


def _read_idx(path: Path) -> NDArray[Any]:
    limits.check_file(path, limits.MAX_DATA_BYTES, "data file")
    with limits.reading(path), path.open("rb") as raw:
        file = gzip.GzipFile(fileobj=raw) if raw.peek(2)[:2] == b"\x1f\x8b" else raw
        zero, also_zero, code, dimensions = file.read(4)
        if zero or also_zero or code not in _TYPES or not 1 <= dimensions <= 5:
            raise ValueError("its header is not IDX")
        shape = np.frombuffer(file.read(4 * dimensions), ">u4", count=dimensions).tolist()
        limits.check_shape(shape, str(path), limits.MAX_DATA_ELEMENTS)
        dtype = np.dtype(_TYPES[code])
        size = math.prod(shape) * dtype.itemsize
        content = bytearray()
        while len(content) <= size and (chunk := file.read(_CHUNK_BYTES)):
            content += chunk
        if len(content) != size:
            raise ValueError(f"its header promises {size:,} bytes of values")
    return np.frombuffer(content, dtype).reshape(shape).astype(dtype.newbyteorder("="), copy=False)
