"""Messages and progress bars. Both go to stderr, and only the command line turns bars on."""

import logging
import time
from collections.abc import Iterable, Iterator, Sized
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn

log = logging.getLogger("cqp_deploy")

_SECONDS_BETWEEN_LINES = 30
_Item = TypeVar("_Item")
_bars: ContextVar[Progress | None] = ContextVar("bars", default=None)


@contextmanager
def showing_bars(console: Console) -> Iterator[None]:
    """Let `track` draw inside this block, if `console` is a terminal."""
    if not console.is_terminal:
        yield
        return
    label = TextColumn("{task.description}", markup=False)
    columns = (label, BarColumn(), MofNCompleteColumn(), TimeRemainingColumn())
    with Progress(*columns, console=console, transient=True, redirect_stdout=False) as bars:
        token = _bars.set(bars)
        try:
            yield
        finally:
            _bars.reset(token)


def track(items: Iterable[_Item], description: str, total: int | None = None) -> Iterator[_Item]:
    """Yield `items`, and show the time left: on a bar where bars are on, and else in the log."""
    bars = _bars.get()
    if bars is None:
        yield from _logged(items, description, len(items) if isinstance(items, Sized) else total)
        return
    task = bars.add_task(description, total=total)
    try:
        yield from bars.track(items, total=total, task_id=task)
    finally:
        bars.remove_task(task)


def _logged(items: Iterable[_Item], description: str, total: int | None) -> Iterator[_Item]:
    started = last = time.monotonic()
    for done, item in enumerate(items):
        if total and 0 < done < total and (now := time.monotonic()) - last > _SECONDS_BETWEEN_LINES:
            last, left = now, (now - started) * (total - done) / done
            log.info("%s: %.0f%% done, about %.0f s left", description, 100 * done / total, left)
        yield item
