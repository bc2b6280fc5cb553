"""Start Lava in a child process, and leave nothing of it behind, whatever happens."""

import json
import os
import secrets
import signal
import subprocess
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import psutil

from cqp_deploy.backends.lava.verify.environment import REMEDY
from cqp_deploy.support.errors import SetupError
from cqp_deploy.support.progress import track

_CHILD = Path(__file__).parent / "child" / "record.py"
_POLL_SECONDS = 0.02
_SHOWN_LINES = 12


def run_child(
    python: Path, folder: Path, job: dict[str, Any], row_bytes: int, rows: int, deadline: float
) -> None:
    """Run `job` in `folder`. The input's recording, `rows` of `row_bytes`, shows the progress."""
    prefix = f"c{secrets.token_hex(3)}"  # short, for macOS
    folder.mkdir()
    (folder / "job.json").write_text(json.dumps(job | {"memory_prefix": prefix}))
    log = folder / "output.txt"
    with log.open("wb") as output:
        try:
            child = subprocess.Popen(
                [python, _CHILD, folder],
                stdin=subprocess.PIPE,
                stdout=output,
                stderr=output,
                cwd=folder,
                env=_environment(),
                start_new_session=True,
            )
        except OSError as error:
            raise SetupError(f"{python} cannot be started: {error.strerror}.", REMEDY) from error
    try:
        for _ in track(_steps_done(child, folder / "input.bin", row_bytes, deadline), "Lava", rows):
            pass
        timed_out = child.poll() is None
    finally:
        _end_group(child, prefix)
    if timed_out:
        raise SetupError(
            f"Lava did not finish within the time limit. {_last_output(log)}",
            "Raise --timeout, or verify fewer --samples.",
        )
    if child.returncode or not (folder / "result.json").exists():
        raise SetupError(
            f"Lava, in {python}, stopped with exit code {child.returncode}. {_last_output(log)}",
            "`cqp-deploy doctor` checks the Lava environment.",
        )


def _environment() -> dict[str, str]:
    """Lava has a process for each part, so none of them should start threads of its own."""
    inherited = {k: v for k, v in os.environ.items() if k not in ("PYTHONHOME", "PYTHONSAFEPATH")}
    threads = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
    return inherited | threads | {"PYTHONUNBUFFERED": "1"}


def _steps_done(
    child: subprocess.Popen[bytes], recording: Path, row_bytes: int, deadline: float
) -> Iterator[int]:
    done = 0
    while child.poll() is None and time.monotonic() < deadline:
        time.sleep(_POLL_SECONDS)
        written = recording.stat().st_size // row_bytes if recording.exists() else 0
        yield from range(done, written)
        done = written


def _end_group(child: subprocess.Popen[bytes], memory_prefix: str) -> None:
    with suppress(ProcessLookupError, PermissionError):
        os.killpg(child.pid, signal.SIGKILL)
    child.wait()
    if child.stdin:
        child.stdin.close()
    patience = time.monotonic() + 5
    while _group_is_alive(child.pid) and time.monotonic() < patience:
        time.sleep(_POLL_SECONDS)
    for block in Path("/dev/shm").glob(f"{memory_prefix}*"):
        block.unlink(missing_ok=True)


def _group_is_alive(group: int) -> bool:
    for pid in psutil.pids():
        with suppress(OSError, psutil.Error):
            if os.getpgid(pid) == group and psutil.Process(pid).status() != psutil.STATUS_ZOMBIE:
                return True
    return False


def _last_output(log: Path) -> str:
    lines = log.read_bytes()[-4000:].decode(errors="replace").strip().splitlines()[-_SHOWN_LINES:]
    return "Its last output:\n" + "\n".join(lines) + "\n" if lines else "It printed nothing."
