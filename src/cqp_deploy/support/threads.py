"""Work on several batches at once, each on a thread of its own.

PyTorch's own threads meet after every operation, and wait by spinning. On a busy machine they spin
while the one that they wait for has no core. These meet once a batch, and sleep in between.
"""

import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import TypeVar

import torch

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")
_MOST_AHEAD = 8


class _Borrowed(threading.local):
    """How many blocks of this thread have set PyTorch to one thread, and from how many."""

    blocks = 0
    threads = 1


_borrowed = _Borrowed()


def thread_count() -> int:
    """PyTorch's, so that OMP_NUM_THREADS and torch.set_num_threads bound ours too."""
    return _borrowed.threads if _borrowed.blocks else torch.get_num_threads()


@contextmanager
def workers(
    count: int, set_up: Callable[[], object] = lambda: None
) -> Iterator[ThreadPoolExecutor]:
    """Inside the block, PyTorch starts no threads: neither for the workers nor for the caller."""

    def start() -> None:
        torch.set_num_threads(1)
        set_up()

    _borrowed.threads, _borrowed.blocks = thread_count(), _borrowed.blocks + 1
    torch.set_num_threads(1)
    try:
        with ThreadPoolExecutor(max(1, count), initializer=start) as pool:
            yield pool
    finally:
        _borrowed.blocks -= 1
        torch.set_num_threads(1 if _borrowed.blocks else _borrowed.threads)


def in_order(
    work: Callable[[_Item], _Result], items: Sequence[_Item], most: int = _MOST_AHEAD
) -> Iterator[_Result]:
    """As `map`, but the next few results, and at `most` so many, are worked out meanwhile."""
    count = min(thread_count(), len(items), most, _MOST_AHEAD)
    if count < 2:
        yield from map(work, items)
        return
    with workers(count) as pool:
        ahead: deque[Future[_Result]] = deque()
        for item in items:
            ahead.append(pool.submit(work, item))
            if len(ahead) > count:
                yield ahead.popleft().result()
        while ahead:
            yield ahead.popleft().result()
