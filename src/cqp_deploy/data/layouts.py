"""Which files of a folder are data: those to read, and those to warn of if they were not read."""

from collections import Counter
from pathlib import Path
from typing import NoReturn

from cqp_deploy.data.arrays import (
    split_named,
)
from cqp_deploy.data.contents import Contents
from cqp_deploy.data.event_files import is_event_file
from cqp_deploy.data.folders import (
    Listing,
    accounted,
    files_of,
    files_within,
    visible,
)
from cqp_deploy.data.formats import (
    AS_EVENTS,
    is_named_format,
    refuse_by_name,
)
from cqp_deploy.data.images import is_image
from cqp_deploy.data.sound import is_sound
from cqp_deploy.support.errors import InputError

_SUFFIXES = ((".csv", ".tsv"), (".xlsx",), (".parquet",), (".h5", ".hdf5"), (".npz",))


def whole_sets(folder: Path) -> list[Path]:
    """The files of the first kind that holds many samples in one file."""
    files = [path for path in visible(folder) if not (path.is_dir() or is_event_file(path))]
    kinds = ([x for x in files if x.suffix.lower() in each] for each in ((".npy",), *_SUFFIXES))
    return next(filter(None, kinds), [])


def _is_whole_set(path: Path) -> bool:
    return path.suffix.lower() in sum(_SUFFIXES, (".npy",))


def is_sample(path: Path) -> bool:
    return is_image(path) or is_sound(path) or is_event_file(path)


def beside_whole_sets(contents: Contents, folder: Path, read: list[Path]) -> Contents:
    def may_be_data(path: Path) -> bool:
        if any(path.name.removesuffix(".gz") == each.name.removesuffix(".gz") for each in read):
            return (
                path.parent != read[0].parent
            )  # beside it, it is the same file packed or unpacked
        is_a_split = split_named(path.relative_to(folder).as_posix()) and path.suffix != ".pt"
        return _is_whole_set(path) or bool(
            is_a_split and (is_named_format(path) or is_sample(path))
        )

    return accounted(contents, folder, read, may_be_data)


def beside_samples(contents: Contents, folder: Path, listing: Listing) -> Contents:
    files = files_of(listing)
    stems = {file.path.with_suffix("") for file in files}
    has_classes = len({file.label for file in files}) > 1
    tops = {folder, *(x.path.parent.parent if x.label else x.path.parent for x in files)}

    def may_be_data(path: Path) -> bool:
        if is_sample(path) or path.suffix == files[0].path.suffix:
            return True
        if path.parent not in tops:  # beside a sample of its name, a file only describes that
            return not (has_classes and path.with_suffix("") in stems)
        is_data = _is_whole_set(path) or is_named_format(path)
        if path.suffix.lower() == ".zip":  # unless it was unpacked here
            return path.stem != folder.name and not path.with_suffix("").is_dir()
        if has_classes:
            return is_data and split_named(path.stem) is not None
        return is_data or "label" in path.name.lower()

    return accounted(contents, folder, [file.path for file in files], may_be_data)


def refuse_layout(folder: Path) -> NoReturn:
    """By what most of its files are."""
    files = [path for path in files_within(folder) if path.is_file()]
    kinds = Counter(path.suffix.lower() for path in files)
    cause = f"The folder {folder} holds no data in a known layout."
    for path in sorted(files, key=lambda path: -kinds[path.suffix.lower()])[:1]:
        place = path.relative_to(folder)
        if is_sample(path):
            raise InputError(
                f"{cause} Its samples, such as {place}, lie too deep.",
                "Put them directly in a folder for each class, or pass the folder that has those.",
            )
        refuse_by_name(path)
        if path.suffix.lower() == ".zip":
            raise InputError(
                f"{cause} It has zip files, such as {place}.", "Unpack them, or pass one."
            )
        if (_is_whole_set(path) or path.suffix == ".txt") and len(place.parts) > 1:
            raise InputError(
                f"{cause} Files such as {place} are not read from subfolders.",
                f"Put all samples in one file, with their labels. If they are events: {AS_EVENTS}",
            )
        cause += f" It has files such as {place}."
    raise InputError(
        cause,
        "Give IDX, NumPy or HDF5 files or tables; or images, WAV files or event recordings in a "
        "folder for each class.",
    )
