"""Find a Python that has Lava, or make one. lava-nc 0.10 runs on Python 3.10 only."""

import importlib.metadata
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from filelock import FileLock

from cqp_deploy.support.errors import SetupError
from cqp_deploy.support.files import cache_folder
from cqp_deploy.support.progress import log

_LAVA = ("lava-nc==0.10.0", "numpy==1.26.4", "scipy==1.15.3")
_LAVA_DL = ("lava-nc==0.10.0", "lava-dl==0.6.0", "setuptools<80")  # it imports setuptools unasked
_INSTALL_SECONDS = 3600
REMEDY = (
    "Install Python 3.10 and connect to the network once, or point --lava-python or "
    "CQP_LAVA_PYTHON at a Python 3.10 that has lava-nc 0.10.0 (and lava-dl 0.6.0 for netx)."
)


def lava_python(chosen: Path | None = None, netx: bool = False) -> Path:
    if given := chosen or os.environ.get("CQP_LAVA_PYTHON"):
        found = shutil.which(Path(given).expanduser())
        if found is None:
            raise SetupError(f"The Lava interpreter {given} is not a program that can run.", REMEDY)
        return Path(found).absolute()
    if _installed_here("lava-dl" if netx else "lava-nc"):
        return Path(sys.executable)
    cached = _python_in(_environment_folder(netx))
    return cached if cached.exists() else _create(netx)


def installed_python_310() -> Path | None:
    """A pyenv shim can exist and still fail, so each candidate is tried."""
    probe = "import sys; sys.exit(sys.version_info[:2] != (3, 10))"
    for candidate in _candidates():
        with suppress(OSError, subprocess.TimeoutExpired):
            done = subprocess.run([candidate, "-I", "-c", probe], capture_output=True, timeout=20)
            if done.returncode == 0:
                return candidate
    return None


def _candidates() -> Iterator[Path]:
    if sys.version_info[:2] == (3, 10):
        yield Path(sys.executable)
    for folder in os.get_exec_path():
        if found := shutil.which("python3.10", path=folder):
            yield Path(found)
    pyenv = Path(os.environ.get("PYENV_ROOT") or Path.home() / ".pyenv")
    yield from sorted(pyenv.glob("versions/3.10*/bin/python"), reverse=True)
    condas = [Path.home() / name for name in ("miniconda3", "anaconda3", "miniforge3", ".conda")]
    if conda := os.environ.get("CONDA_EXE"):
        condas.append(Path(conda).parent.parent)
    for root in condas:
        yield from (*root.glob("bin/python3.10"), *sorted(root.glob("envs/*/bin/python3.10")))


def _installed_here(distribution: str) -> bool:
    return any(importlib.metadata.distributions(name=distribution))


def _environment_folder(netx: bool) -> Path:
    return cache_folder() / ("lava-dl-0.6.0" if netx else "lava-nc-0.10.0")


def _python_in(environment: Path) -> Path:
    return environment / ("Scripts/python.exe" if os.name == "nt" else "bin/python")


def _create(netx: bool) -> Path:
    """Built aside and renamed, so the environment is whole or absent; and by one run at a time."""
    folder = _environment_folder(netx)
    try:
        folder.parent.mkdir(parents=True, exist_ok=True)
        with FileLock(f"{folder}.lock"):
            if not _python_in(folder).exists():
                for stale in (folder, *folder.parent.glob(f"{folder.name}.partial-*")):
                    shutil.rmtree(stale, ignore_errors=True)
                size = "several GB" if netx else "about 300 MB"
                log.info("Setting up Lava in %s (once, %s)", folder, size)
                with tempfile.TemporaryDirectory(
                    prefix=f"{folder.name}.partial-", dir=folder.parent
                ) as work:
                    _install(Path(work) / "new", _LAVA_DL if netx else _LAVA)
                    (Path(work) / "new").rename(folder)
    except OSError as error:
        raise SetupError(
            f"The Lava environment cannot be written to {folder}: {error.strerror}.",
            "Free some space, or set CQP_CACHE_DIR to a writable folder.",
        ) from error
    return _python_in(folder)


def _install(folder: Path, requirements: tuple[str, ...]) -> None:
    python = installed_python_310()
    failure = "No Python 3.10 is installed, and none could be downloaded"
    _uv(
        ["venv", "--relocatable", "--no-project", "--python", str(python or "3.10"), str(folder)],
        failure if python is None else f"{python} could not make an environment",
    )
    # Lava is imported anew for each run, so its bytecode is worth compiling once. lava-dl's is vast.
    compiled = ["--compile-bytecode"] if requirements == _LAVA else []
    _uv(
        ["pip", "install", *compiled, "--python", str(_python_in(folder)), *requirements],
        "Lava could not be installed",
        folder,
    )


def _uv(arguments: list[str], failure: str, working_folder: Path | None = None) -> None:
    from uv import find_uv_bin

    try:
        done = subprocess.run(
            [find_uv_bin(), "--quiet", *arguments],
            capture_output=True,
            text=True,
            errors="replace",
            timeout=_INSTALL_SECONDS,
            cwd=working_folder,
        )
    except subprocess.TimeoutExpired as error:
        raise SetupError(f"{failure} within an hour.", REMEDY) from error
    if done.returncode:
        raise SetupError(f"{failure} ({' '.join(done.stderr.split())[:400]}).", REMEDY)
