"""Limits on what is read from users' files, checked before anything large is allocated."""

import json
import math
import re
import zipfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TypeVar

from pydantic import ValidationError

from cqp_deploy.support.errors import CqpError, InputError
from cqp_deploy.support.record import Record, describe_problems

MAX_MODEL_BYTES = 2 * 2**30
MAX_DATA_BYTES = 8 * 2**30
MAX_TEXT_BYTES = 2**29
MAX_PROFILE_BYTES = 2**20
MAX_TENSOR_ELEMENTS = 2**28
MAX_DATA_ELEMENTS = 2**32
MAX_NESTING = 32
MAX_LAYERS = 256
MAX_STEPS = 2**16

_Record = TypeVar("_Record", bound=Record)
_CHECK_ACCESS = "Check the path and its permissions."
_USE_SMALLER = "Check that the file is not damaged, or use a smaller one."
_LFS_POINTER = b"version https://git-lfs"


def check_file(path: Path, max_bytes: int, what: str) -> None:
    """Refuse a file that is missing, unreadable, empty, too large or a Git LFS pointer."""
    name = f"The {what} {path}"
    try:
        if not path.is_file():
            state = "is not a regular file" if path.exists() else "does not exist"
            raise InputError(f"{name} {state}.", "Check the path.")
        size = path.stat().st_size
        with path.open("rb") as file:
            head = file.read(len(_LFS_POINTER))
    except OSError as error:
        raise InputError(f"{name} cannot be read: {error.strerror}.", _CHECK_ACCESS) from error
    if size == 0:
        raise InputError(f"{name} is empty.", "Save or copy it again.")
    remedy = "Check that it is the right file, or use a smaller one."
    _check_size(size, max_bytes, f"{name} has {size:,} bytes", remedy)
    if head == _LFS_POINTER:
        raise InputError(
            f"{name} is a Git LFS pointer, not the content itself.",
            "Run `git lfs pull` in the repository that it came from.",
        )


def check_shape(shape: Iterable[int], what: str, limit: int = MAX_TENSOR_ELEMENTS) -> None:
    """Refuse an array by its declared shape."""
    elements = math.prod(int(size) for size in shape)
    _check_size(elements, limit, f"{what} declares {elements:,} values", _USE_SMALLER)


def check_version(found: object, supported: int, path: Path) -> None:
    if not isinstance(found, int) or found < 1:
        raise InputError(f"{path} has no valid format version.", "Save or copy it again.")
    if found > supported:
        raise InputError(
            f"{path} has format version {found}, and this release reads up to {supported}.",
            "Upgrade cqp-deploy.",
        )


def check_archive(archive: zipfile.ZipFile, path: Path, max_bytes: int) -> None:
    """Refuse a zip file by the size that it would have unpacked."""
    size = sum(member.file_size for member in archive.infolist())
    _check_size(size, max_bytes, f"{path} unpacks to {size:,} bytes", _USE_SMALLER)


def _check_size(size: int, limit: int, finding: str, remedy: str) -> None:
    if size > limit:
        raise InputError(f"{finding}, over the limit of {limit:,}.", remedy)


def read_versioned(path: Path, kind: type[_Record], supported: int) -> _Record:
    """A JSON file of ours, of any format version up to `supported`."""
    with reading(path):
        fields = json.loads(path.read_bytes())
        check_version(fields.get("format_version"), supported, path)
        return kind.model_validate(fields)


def damaged(path: Path, reason: str) -> InputError:
    return InputError(f"{path} is truncated or damaged ({reason}).", "Save or copy it again.")


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Report what a parser raises on a user's file as damage to that file.

    Keep the block to the parsing, so that a fault in what follows is not blamed on the file.
    """
    try:
        yield
    except (CqpError, MemoryError, ImportError, NameError):
        raise
    except ValidationError as error:
        raise damaged(path, describe_problems(error)) from error
    except PermissionError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.", _CHECK_ACCESS) from error
    except Exception as error:
        # PyTorch has no MemoryError. A size that no file may have is damage all the same.
        wanted = re.search(r"tried to allocate (\d+) bytes", str(error))
        if wanted and int(wanted[1]) <= MAX_MODEL_BYTES:
            raise MemoryError(str(error)) from error
        raise damaged(path, " ".join(str(error).split())[:200] or type(error).__name__) from error
