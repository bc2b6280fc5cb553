"""The cores and the memory that this process may use."""

import ctypes
import os
from contextlib import suppress
from pathlib import Path

import psutil

from cqp_deploy.support.errors import SetupError

LESS_MEMORY = (
    "Use fewer --steps, smaller --hidden layers or less --data, or a machine with more memory."
)
FEWER_SAMPLES = "Give fewer samples, or use a machine with more memory."
_CONTAINER = Path("/sys/fs/cgroup")
_HUGE_PAGES = Path("/sys/kernel/mm/transparent_hugepage/enabled")


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def free_memory() -> int:
    """In bytes: the least that the machine, a container and `ulimit -v` leave."""
    process = psutil.Process()
    used, rooms = process.memory_info(), [psutil.virtual_memory().available]
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):
            rooms.append(int((_CONTAINER / name).read_text()) - used.rss)
    if hasattr(process, "rlimit") and (limit := process.rlimit(psutil.RLIMIT_AS)[0]) > 0:
        rooms.append(limit - used.vms)
    return max(0, int(min(rooms)))


def require_memory(needed: int, what: str, remedy: str = "") -> None:
    if needed > (free := free_memory()):
        raise SetupError(
            f"{what} needs about {needed / 1e9:,.1f} GB of memory, and {free / 1e9:,.1f} GB are free.",
            remedy
            or "Use fewer --steps or smaller --hidden layers, or a machine with more memory.",
        )


def offers_huge_pages() -> bool:
    """Whether Linux gives them only to a program that asks."""
    with suppress(OSError):
        return "[madvise]" in _HUGE_PAGES.read_text()
    return False


def release_freed_memory() -> None:
    """The GNU C library keeps freed blocks that lie between small live ones, by the gigabyte."""
    with suppress(AttributeError, OSError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)


def is_out_of_memory(error: BaseException) -> bool:
    """PyTorch raises a RuntimeError for it."""
    words = ("can't allocate memory", "out of memory", "bad_alloc")
    is_torchs = isinstance(error, RuntimeError) and any(w in str(error) for w in words)
    return isinstance(error, MemoryError) or is_torchs
