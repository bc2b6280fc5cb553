"""Messages and progress bars. The command line draws bars, and a notebook gets one line of text."""

import logging
import sys
import time
from collections.abc import Iterable, Iterator, Sized
from contextlib import contextmanager
from contextvars import ContextVar
from threading import current_thread, main_thread
from typing import TypeVar

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn

log = logging.getLogger("cqp_deploy")

_SECONDS_BETWEEN_LINES = 30
_SECONDS_BETWEEN_UPDATES = 0.5
_TICKS = 1000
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
    """Yield `items`, and show the time left: on a bar, on a notebook's line, or else in the log."""
    bars = _bars.get()
    if bars is None:
        shown = _on_one_line if _is_watched_in_a_notebook() else _logged
        yield from shown(items, description, len(items) if isinstance(items, Sized) else total)
        return
    task = bars.add_task(description, total=total)
    try:
        yield from bars.track(items, total=total, task_id=task)
    finally:
        bars.remove_task(task)


def track_share(amounts: Iterable[float], description: str, total: float) -> None:
    """As `track`, for work whose parts are unequal. `amounts` say how much of `total` is done."""

    def ticks() -> Iterator[int]:
        shown = 0
        for amount in amounts:
            reached = max(shown, min(_TICKS, int(_TICKS * amount / total)))
            yield from range(shown, reached)
            shown = reached

    for _ in track(ticks(), description, _TICKS):
        pass


def _logged(items: Iterable[_Item], description: str, total: int | None) -> Iterator[_Item]:
    started = last = time.monotonic()
    for done, item in enumerate(items):
        if total and 0 < done < total and (now := time.monotonic()) - last > _SECONDS_BETWEEN_LINES:
            last, left = now, (now - started) * (total - done) / done
            log.info("%s: %.0f%% done, about %.0f s left", description, 100 * done / total, left)
        yield item


def _is_watched_in_a_notebook() -> bool:
    """A level on our logger is the user's own choice of what to see. Worker threads stay silent."""
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    return hasattr(shell, "kernel") and not log.level and current_thread() is main_thread()


class _Line:
    """The tasks under way, the outermost first. It is plain text, since not all notebooks have widgets."""

    def __init__(self) -> None:
        self.tasks: dict[object, str] = {}
        self._width, self._due = 0, 0.0

    def update(self, task: object, text: str) -> None:
        now, is_first = time.monotonic(), not self.tasks
        self.tasks[task] = text
        if not is_first and now >= self._due:
            self._write(" › ".join(self.tasks.values()))
        if is_first or now >= self._due:
            self._due = now + _SECONDS_BETWEEN_UPDATES

    def end(self, task: object) -> None:
        self.tasks.pop(task, None)
        if self._width and not self.tasks:
            self._write("")

    def _write(self, text: str) -> None:
        print(f"\r{text:{self._width}}", end="" if text else "\r", flush=True)
        self._width = len(text)


_line = _Line()


def _on_one_line(items: Iterable[_Item], description: str, total: int | None) -> Iterator[_Item]:
    task, started = object(), time.monotonic()
    _line.update(task, description)
    try:
        for done, item in enumerate(items):
            if total and 0 < done < total:
                left = (time.monotonic() - started) * (total - done) / done
                _line.update(task, f"{description}: {done / total:.0%}, about {left:.0f} s left")
            yield item
    finally:
        _line.end(task)
