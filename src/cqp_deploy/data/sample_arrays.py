"""A plain array for each sample, such as a spectrogram or the frames that SpikingJelly saves."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from cqp_deploy.data.arrays import (
    read_npy,
    read_npz,
)
from cqp_deploy.data.contents import Contents, one_by_one
from cqp_deploy.data.folders import (
    File,
    Listing,
    files_of,
    stacked,
)
from cqp_deploy.data.formats import (
    AS_EVENTS,
    head_of,
)
from cqp_deploy.support import limits
from cqp_deploy.support.errors import InputError


def is_array(path: Path) -> bool:
    return path.suffix.lower() in (".npy", ".npz")


def read_arrays(listing: Listing) -> Contents:
    first = files_of(listing)[0]

    def read(file: File) -> Any:
        limits.check_file(path := file.path, limits.MAX_DATA_BYTES, "data file")
        found = read_npz(path) if head_of(path).startswith(b"PK") else read_npy([path])
        samples, *others = found.splits.values()
        if others or samples.labels is not None or found.doubts or found.notes:
            raise InputError(f"{path} holds several arrays.", "Save one for each sample.")
        return samples.inputs

    is_a_list = read(first).ndim == 2 and read(first).shape[1] in (3, 4)
    advice = f" If their rows are events, which column is which is not known. {AS_EVENTS}"
    splits = stacked(listing, read, advice if is_a_list else "")
    return Contents({name: replace(x, given=one_by_one(x.inputs)) for name, x in splits.items()})
