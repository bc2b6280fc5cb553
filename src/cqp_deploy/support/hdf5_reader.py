"""Run as a program: copy an HDF5 file's arrays into an .npz, within limits. Exits 2 on a bad file."""

import sys
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import h5py
import numpy as np

_MOST_OBJECTS = 100_000


def datasets(group: Any, prefix: str, depth_left: int) -> Iterator[tuple[str, Any]]:
    if depth_left == 0:
        raise ValueError("its groups are nested over the limit")
    for name in group:
        # Links and external storage would read other files on this machine.
        if not isinstance(group.get(name, getlink=True), h5py.HardLink):
            raise ValueError(f"'{prefix}{name}' is a link")
        item = group[name]
        if isinstance(item, h5py.Group):
            yield from datasets(item, f"{prefix}{name}/", depth_left - 1)
        elif item.external or item.is_virtual:
            raise ValueError(f"'{prefix}{name}' is stored in another file")
        elif item.shape is not None:
            yield f"{prefix}{name}", item


def attributes(file: Any) -> dict[str, Any]:
    """Each by its place, after a slash. Only a single number keeps its value."""
    found = {}

    def visit(_: str, item: Any) -> None:
        for key in item.attrs:
            value = np.array("")
            with suppress(OSError, TypeError, ValueError):
                if item.attrs.get_id(key).shape in ((), (1,)):
                    value = np.asarray(item.attrs[key])
            is_number = value.dtype.kind in "biuf"
            found[f"{item.name.rstrip('/')}/{key}"] = value if is_number else np.array("")
        if len(found) > _MOST_OBJECTS:
            raise ValueError("it has more attributes than the limit")

    visit("", file)
    file.visititems(visit)
    return found


def ragged(item: Any, most_elements: int, most_bytes: int) -> tuple[Any, Any]:
    """All rows end to end, and their lengths. No header gives those, so they are counted on the way."""
    rows, count = [], 0
    for row in item:
        count += row.size
        if count > most_elements or count * row.itemsize > most_bytes:
            raise ValueError(f"'{item.name}' has more values than the limit")
        rows.append(row)
    return np.concatenate(rows), np.array([row.size for row in rows])


def read(path: str, nesting: int, most_elements: int, most_bytes: int) -> dict[str, Any]:
    with h5py.File(path, "r", locking=False) as file:
        found = {}
        for name, dataset in datasets(file, "", nesting):
            found[name] = dataset
            most_bytes -= dataset.size * dataset.dtype.itemsize
            if dataset.size > most_elements or most_bytes < 0 or len(found) > _MOST_OBJECTS:
                raise ValueError(
                    f"'{name}' declares {dataset.size:,} values, which is over the limit"
                )
        arrays = attributes(file)
        for name, item in found.items():
            if h5py.check_string_dtype(item.dtype):
                arrays[name] = np.array(item.asstr("utf-8", "replace")[()], dtype=str)
            elif h5py.check_vlen_dtype(item.dtype) and item.ndim == 1 and item.size:
                values, arrays[f"{name}/lengths"] = ragged(item, most_elements, most_bytes)
                arrays[f"{name}/values"], most_bytes = values, most_bytes - values.nbytes
            else:
                arrays[name] = np.asarray(item[()])
    if any(values.dtype.hasobject for values in arrays.values()):
        raise ValueError("it holds values that are neither numbers nor text")
    return arrays


if __name__ == "__main__":
    try:
        content = read(sys.argv[1], *map(int, sys.argv[3:]))
    except MemoryError:
        sys.exit(3)
    except Exception as error:
        print(" ".join(str(error).split()) or type(error).__name__, file=sys.stderr)
        sys.exit(2)
    np.savez(sys.argv[2], *content.values(), names=np.array(list(content), dtype=str))
