"""Start Lava in a child process, and leave nothing of it behind, whatever happens."""

import json
import os
import secrets
import signal
import subprocess
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import psutil

from cqp_deploy.backends.lava.verify.environment import REMEDY
from cqp_deploy.support.errors import SetupError
from cqp_deploy.support.progress import track

_CHILD = Path(__file__).parent / "child" / "record.py"
_POLL_SECONDS = 0.02
_SHOWN_LINES = 12


@dataclass(frozen=True)
class LavaJob:
    """It runs in `folder`. The input's recording, `rows` of `row_bytes`, shows the progress."""

    folder: Path
    settings: dict[str, Any]
    row_bytes: int
    rows: int

    @property
    def rows_done(self) -> int:
        recording = self.folder / "input.bin"
        return (
            min(self.rows, recording.stat().st_size // self.row_bytes) if recording.exists() else 0
        )


class _Child:
    def __init__(self, python: Path, job: LavaJob) -> None:
        self.job = job
        self._prefix = f"c{secrets.token_hex(3)}"  # short, for macOS
        job.folder.mkdir()
        settings = job.settings | {"memory_prefix": self._prefix}
        (job.folder / "job.json").write_text(json.dumps(settings))
        with (job.folder / "output.txt").open("wb") as output:
            try:
                self._process = subprocess.Popen(
                    [python, _CHILD, job.folder],
                    stdin=subprocess.PIPE,
                    stdout=output,
                    stderr=output,
                    cwd=job.folder,
                    env=_environment(),
                    start_new_session=True,
                )
            except OSError as error:
                raise SetupError(
                    f"{python} cannot be started: {error.strerror}.", REMEDY
                ) from error

    def exit_code(self) -> int | None:
        """It does not exit by itself, but leaves a file that says how it went."""
        polled = self._process.poll()
        if (self.job.folder / "done").exists():
            return 0
        return 1 if (self.job.folder / "failed").exists() else polled

    def close(self) -> None:
        """End its whole process group, and remove what that left in shared memory."""
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(self._process.pid, signal.SIGKILL)
        self._process.wait()
        if self._process.stdin:
            self._process.stdin.close()
        patience = time.monotonic() + 5
        while _group_is_alive(self._process.pid) and time.monotonic() < patience:
            time.sleep(_POLL_SECONDS)
        for block in Path("/dev/shm").glob(f"{self._prefix}*"):
            block.unlink(missing_ok=True)


def run_children(python: Path, jobs: Sequence[LavaJob], deadline: float) -> None:
    """All at once. If one fails, the others are ended."""
    with ExitStack() as running:
        children = [running.enter_context(closing(_Child(python, job))) for job in jobs]
        for _ in track(_steps_done(children, deadline), "Lava", sum(job.rows for job in jobs)):
            pass
        ended = [(child.exit_code(), child.job.folder) for child in children]
    for code, folder in sorted(ended, key=lambda pair: pair[0] is None):
        output = _last_output(folder / "output.txt")
        if code is None:
            raise SetupError(
                f"Lava did not finish within the time limit. {output}",
                "Verify fewer --samples, or give `cqp-deploy verify` a longer --timeout.",
            )
        if code or not (folder / "result.json").exists():
            raise SetupError(
                f"Lava, in {python}, stopped with exit code {code}. {output}",
                "`cqp-deploy doctor` checks the Lava environment.",
            )


def _environment() -> dict[str, str]:
    """Lava has a process for each part, so none of them should start threads of its own."""
    inherited = {k: v for k, v in os.environ.items() if k not in ("PYTHONHOME", "PYTHONSAFEPATH")}
    threads = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
    return inherited | threads | {"PYTHONUNBUFFERED": "1"}


def _steps_done(children: list[_Child], deadline: float) -> Iterator[int]:
    done = 0
    while time.monotonic() < deadline:
        codes = [child.exit_code() for child in children]
        if any(codes) or None not in codes:
            return
        time.sleep(_POLL_SECONDS)
        written = sum(child.job.rows_done for child in children)
        yield from range(done, written)
        done = written


def _group_is_alive(group: int) -> bool:
    for pid in psutil.pids():
        with suppress(OSError, psutil.Error):
            if os.getpgid(pid) == group and psutil.Process(pid).status() != psutil.STATUS_ZOMBIE:
                return True
    return False


def _last_output(log: Path) -> str:
    lines = log.read_bytes()[-4000:].decode(errors="replace").strip().splitlines()[-_SHOWN_LINES:]
    return "Its last output:\n" + "\n".join(lines) + "\n" if lines else "It printed nothing."
