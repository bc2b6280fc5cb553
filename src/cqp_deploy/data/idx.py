"""Folders of IDX files, as MNIST comes: plain or gzipped."""

import gzip
import math
import re
import zlib
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cqp_deploy.data.contents import Contents, Samples
from cqp_deploy.support.errors import InputError
from cqp_deploy.support.limits import MAX_DATA_BYTES, MAX_DATA_ELEMENTS, check_file, check_shape

_NAME = re.compile(r"(train|t10k|test)[-_.](images|labels)[-_.]idx\d", re.IGNORECASE)
_TYPES = {0x08: ">u1", 0x09: ">i1", 0x0B: ">i2", 0x0C: ">i4", 0x0D: ">f4", 0x0E: ">f8"}
_CHUNK_BYTES = 2**24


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
            splits[split] = Samples(_read_idx(images), _read_idx(labels) if labels else None)
        elif labels:
            raise InputError(f"{labels} has no images beside it.", "Add the images file.")
    if not splits:
        raise InputError(f"{folder} holds no IDX files.", "Remove the folder, or add them.")
    in_bytes = all(samples.inputs.dtype == np.uint8 for samples in splits.values())
    return Contents(splits, full_scale=255.0 if in_bytes else None, timed=False)


def _read_idx(path: Path) -> NDArray[Any]:
    check_file(path, MAX_DATA_BYTES, "data file")
    try:
        with path.open("rb") as raw:
            file = gzip.GzipFile(fileobj=raw) if raw.peek(2)[:2] == b"\x1f\x8b" else raw
            zero, also_zero, code, dimensions = file.read(4)
            if zero or also_zero or code not in _TYPES or not 1 <= dimensions <= 5:
                raise ValueError("its header is not IDX")
            shape = np.frombuffer(file.read(4 * dimensions), ">u4", count=dimensions).tolist()
            check_shape(shape, str(path), MAX_DATA_ELEMENTS)
            dtype = np.dtype(_TYPES[code])
            size = math.prod(shape) * dtype.itemsize
            content = bytearray()
            while len(content) <= size and (chunk := file.read(_CHUNK_BYTES)):
                content += chunk
            if len(content) != size:
                raise ValueError(f"its header promises {size:,} bytes of values")
    except (OSError, EOFError, ValueError, zlib.error) as error:
        raise InputError(
            f"{path} is truncated or damaged: {error}.", "Download or copy it again."
        ) from error
    return np.frombuffer(content, dtype).reshape(shape).astype(dtype.newbyteorder("="), copy=False)
