"""Start Lava in child processes, and leave nothing of it behind, whatever happens."""

import json
import os
import secrets
import signal
import subprocess
import sys
import tempfile
import time
from collections import deque
from collections.abc import Generator, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import psutil

from cqp_deploy.backends.lava.verify import janitor
from cqp_deploy.backends.lava.verify.environment import REMEDY
from cqp_deploy.backends.lava.verify.estimates import Group
from cqp_deploy.support.errors import SetupError
from cqp_deploy.support.files import work_folder

_CHILD = Path(__file__).parent / "child" / "record.py"
_SHARED_MEMORY = "/dev/shm"
_POLL_SECONDS, _SECONDS_TO_LEAVE, _SECONDS_TO_END = 0.02, 0.5, 5
_SHOWN_LINES = 12


@dataclass(frozen=True)
class Workplace:
    """When the last holder of the descriptor `lifeline` has gone, a janitor clears up."""

    folder: Path
    memory_prefix: str
    lifeline: int


@dataclass(frozen=True)
class Task:
    """One Lava's work. It reads what earlier tasks have left in `folder`."""

    folder: Path
    group: Group
    settings: dict[str, Any]


@contextmanager
def workplace() -> Iterator[Workplace]:
    """The janitor starts first, and knows the names in advance. So a kill may come at any moment."""
    memory_prefix = f"c{secrets.token_hex(3)}"  # short, for macOS
    prefix, places = f"cqp-{os.getpid()}{memory_prefix}-", [_SHARED_MEMORY, memory_prefix]
    with suppress(OSError):  # `work_folder` explains it
        places += [tempfile.gettempdir(), prefix]
    command = [sys.executable, "-I", "-S", janitor.__file__, *places]
    waiting = subprocess.Popen(command, stdin=subprocess.PIPE, start_new_session=True)
    assert waiting.stdin
    try:
        with waiting.stdin, work_folder("Lava's", prefix) as folder:
            yield Workplace(folder, memory_prefix, waiting.stdin.fileno())
    finally:
        with suppress(subprocess.TimeoutExpired):
            waiting.wait(_SECONDS_TO_END)


class _Child:
    def __init__(self, python: Path, task: Task, place: Workplace, number: int) -> None:
        self.task, self._python = task, python
        self._prefix, self._started = f"{place.memory_prefix}{number % 256:02x}", time.monotonic()
        task.folder.mkdir(exist_ok=True)
        for name in ("done", "steps"):
            (task.folder / name).unlink(missing_ok=True)
        settings = task.settings | {"memory_prefix": self._prefix}
        (task.folder / "job.json").write_text(json.dumps(settings))
        with (task.folder / "output.txt").open("wb") as output:
            try:
                self._process = subprocess.Popen(
                    [python, _CHILD, task.folder],
                    stdin=subprocess.PIPE,
                    stdout=output,
                    stderr=output,
                    cwd=task.folder,
                    env=_environment(),
                    start_new_session=True,
                    pass_fds=[place.lifeline],
                )
            except OSError as error:
                raise SetupError(
                    f"{python} cannot be started: {error.strerror}.", REMEDY
                ) from error

    def seconds_done(self) -> float:
        """Of its group's estimate. The start-up shows no progress, so there the clock counts."""
        counter, cost = self.task.folder / "steps", self.task.group.cost
        if steps := counter.stat().st_size if counter.exists() else 0:
            return cost.start + steps * cost.step
        return min(cost.start, time.monotonic() - self._started)

    def has_finished(self) -> bool:
        """It does not exit by itself, but leaves a file that says how it went."""
        code = self._process.poll()
        if (self.task.folder / "done").exists():
            return True
        if (code := 1 if (self.task.folder / "failed").exists() else code) is None:
            return False
        raise SetupError(
            f"Lava, in {self._python}, stopped with exit code {code}. {self.last_output()}",
            "`cqp-deploy doctor` checks the Lava environment.",
        )

    def last_output(self) -> str:
        end = (self.task.folder / "output.txt").read_bytes()[-4000:].decode(errors="replace")
        lines = end.strip().splitlines()[-_SHOWN_LINES:]
        return "Its last output:\n" + "\n".join(lines) + "\n" if lines else "It printed nothing."

    def close(self) -> None:
        """End its whole process group, and remove what that left in shared memory."""
        assert self._process.stdin
        if self._process.stdin.closed:
            return
        self._process.stdin.close()
        # It ends its group best itself, since it is then not halfway through making a semaphore.
        with suppress(subprocess.TimeoutExpired):
            self._process.wait(_SECONDS_TO_LEAVE)
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(self._process.pid, signal.SIGKILL)
        self._process.wait()
        patience = time.monotonic() + _SECONDS_TO_END
        while _group_is_alive(self._process.pid) and time.monotonic() < patience:
            time.sleep(_POLL_SECONDS)
        janitor.remove(_SHARED_MEMORY, self._prefix)


def run_chains(
    python: Path,
    chains: Sequence[Sequence[Task]],
    place: Workplace,
    at_once: int,
    deadline: float,
) -> Generator[float, None, None]:
    """Run each chain's tasks in order, and yield the estimated seconds that are done.

    If one fails, or the caller closes this generator, all are ended.
    """
    waiting, finished = deque(enumerate(map(deque, chains))), 0.0
    running: dict[_Child, tuple[int, deque[Task]]] = {}
    with ExitStack() as children:
        while waiting or running:
            while waiting and len(running) < at_once:
                number, tasks = waiting.popleft()
                child = _Child(python, tasks.popleft(), place, number)
                running[children.enter_context(closing(child))] = number, tasks
            time.sleep(_POLL_SECONDS)
            for child in [child for child in running if child.has_finished()]:
                child.close()
                finished += child.task.group.seconds
                if (chain := running.pop(child))[1]:
                    waiting.appendleft(chain)
            if running and time.monotonic() > deadline:
                raise out_of_time(next(iter(running)).last_output())
            yield finished + sum(child.seconds_done() for child in running)


def out_of_time(detail: str) -> SetupError:
    return SetupError(
        f"Lava did not finish within the time limit. {detail}",
        "Verify fewer --samples, or give `cqp-deploy verify` a longer --timeout.",
    )


def _environment() -> dict[str, str]:
    """Lava has a process for each part, so none of them should start threads of its own."""
    inherited = {k: v for k, v in os.environ.items() if k not in ("PYTHONHOME", "PYTHONSAFEPATH")}
    threads = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
    return inherited | threads | {"PYTHONUNBUFFERED": "1"}


def _group_is_alive(group: int) -> bool:
    for pid in psutil.pids():
        with suppress(OSError, psutil.Error):
            if os.getpgid(pid) == group and psutil.Process(pid).status() != psutil.STATUS_ZOMBIE:
                return True
    return False
