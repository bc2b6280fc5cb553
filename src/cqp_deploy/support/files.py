"""Atomic output: a failure or a kill leaves what was there before."""

import ctypes
import errno
import os
import shutil
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import count
from pathlib import Path

import platformdirs
import psutil

from cqp_deploy.support.errors import InputError, SetupError
from cqp_deploy.support.progress import log

_BAD_PATH = {errno.ENOTDIR, errno.EISDIR, errno.EEXIST, errno.ENAMETOOLONG, errno.ENOENT}


def cache_folder() -> Path:
    """Where downloads and Lava environments are kept."""
    chosen = os.environ.get("CQP_CACHE_DIR")
    return Path(chosen).absolute() if chosen else platformdirs.user_cache_path("cqp-deploy")


def write_atomically(path: Path, content: bytes | str) -> None:
    """Replace the file at `path` in one step."""
    with atomic_file(path) as staged:
        staged.write_bytes(content.encode() if isinstance(content, str) else content)


@contextmanager
def atomic_file(path: Path) -> Iterator[Path]:
    """Yield a name to write to. The file takes the place of `path` if the block succeeds."""
    with _staging(path) as staged:
        yield staged
        _flush(staged)
        staged.replace(path)


@contextmanager
def atomic_folder(path: Path, replaceable: Callable[[Path], bool]) -> Iterator[Path]:
    """Yield an empty folder that takes the place of `path` if the block succeeds.

    Of what `path` holds, all that is not `replaceable` is carried over.
    """
    path = path.resolve()
    with _staging(path) as staged:
        staged.mkdir()
        yield staged
        for file in staged.iterdir():
            _flush(file)
        if path.exists():
            _carry_over(path, staged, replaceable)
            _exchange(staged, path)
        else:
            staged.rename(path)


def free_name(path: Path, *taken: Path) -> Path:
    """`path` with "-kept" in its name, and a number too if that is in use here or in `taken`."""
    names = (f"{path.stem}-kept{f'-{n}' if n > 1 else ''}{path.suffix}" for n in count(1))
    folders = (path.parent, *taken)
    return path.with_name(next(n for n in names if not any((f / n).exists() for f in folders)))


def check_writable(path: Path) -> None:
    """Fail now, rather than after a long job, if no file can be written at `path`."""
    if path.is_dir():
        raise InputError(f"{path} is a folder, but a file is to go there.", "Choose another --out.")
    with _staging(path):
        pass


@contextmanager
def _staging(path: Path) -> Iterator[Path]:
    """Yield a free name on the same file system as `path`, and clear it up afterwards."""
    prefix = f".{path.name}.partial-"
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        _remove_abandoned(path.parent, prefix)
        with tempfile.TemporaryDirectory(prefix=f"{prefix}{os.getpid()}-", dir=path.parent) as work:
            yield Path(work) / "new"
    except OSError as error:
        cause = f"Cannot write {path}: {error.strerror or error}."
        if error.errno in _BAD_PATH:
            raise InputError(cause, "Choose another --out, as that path cannot be made.") from error
        raise SetupError(
            cause, "Free some space or choose a writable --out. Earlier outputs are unchanged."
        ) from error


def _remove_abandoned(folder: Path, prefix: str) -> None:
    for entry in folder.iterdir():
        if entry.name.startswith(prefix):
            writer = entry.name.removeprefix(prefix).partition("-")[0]
            if writer.isdigit() and not psutil.pid_exists(int(writer)):
                shutil.rmtree(entry, ignore_errors=True)


def _flush(path: Path) -> None:
    with path.open("rb+") as file:
        os.fsync(file.fileno())


def _carry_over(old: Path, new: Path, replaceable: Callable[[Path], bool]) -> None:
    for entry in old.iterdir():
        target = new / entry.name
        if entry.name == "__pycache__" or replaceable(entry):
            continue
        if target.exists():
            target = free_name(target, old)
            log.warning("%s is not as it was exported, so it is kept as %s", entry, target.name)
        if entry.is_dir() and not entry.is_symlink():
            shutil.copytree(entry, target, symlinks=True)
        else:
            shutil.copy2(entry, target, follow_symlinks=False)


def _exchange(new: Path, old: Path) -> None:
    """Swap two folders: in one step on Linux, by two renames elsewhere."""
    current_folder, swap = -100, 2  # AT_FDCWD, RENAME_EXCHANGE
    rename = getattr(ctypes.CDLL(None), "renameat2", None) if os.name == "posix" else None
    if rename and rename(current_folder, bytes(new), current_folder, bytes(old), swap) == 0:
        return
    aside = new.with_name("old")
    old.rename(aside)
    try:
        new.rename(old)
    except OSError:
        aside.rename(old)
        raise


@contextmanager
def work_folder(whose: str, prefix: str = "cqp-") -> Iterator[Path]:
    """For another program's files. `whose` begins a sentence, as "Lava's" does."""
    try:
        with tempfile.TemporaryDirectory(prefix=prefix) as work:
            yield Path(work)
    except OSError as error:
        raise SetupError(
            f"{whose} temporary files cannot be written: {error.strerror or error}.",
            "Free some space, or set TMPDIR to a writable folder.",
        ) from error
