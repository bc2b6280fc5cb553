"""What is available here: hardware profiles, and a working Lava."""

from __future__ import annotations

import platform
import subprocess
import tempfile
from pathlib import Path
from typing import TYPE_CHECKING

from cqp_deploy.support.errors import SetupError

if TYPE_CHECKING:
    from cqp_deploy.flow.subjects import PathLike
    from cqp_deploy.hardware.profile import Profile
    from cqp_deploy.reporting.results import Diagnosis

_PROBE = (
    "import importlib.metadata as m, lava.proc.lif.process, lava.utils.loihi as l;"
    "print(m.version('lava-nc'), l.is_installed())"
)


def profiles(*names: PathLike) -> list[Profile]:
    """The named profiles, checked; by default, all that are built in."""
    from cqp_deploy.hardware.loading import BUILT_IN, load_profile

    return [load_profile(name) for name in names or BUILT_IN]


def doctor(*, lava_python: PathLike | None = None) -> Diagnosis:
    """Check that verification can run here. Sets up the Lava environment if there is none."""
    from importlib.metadata import version

    from cqp_deploy.backends.lava.verify import environment
    from cqp_deploy.reporting.results import Diagnosis, Finding
    from cqp_deploy.support.files import cache_folder

    ours = ", ".join(f"{name} {version(name)}" for name in ("cqp-deploy", "torch", "numba"))
    findings = [
        Finding(name="Python", ok=True, detail=f"{platform.python_version()}, with {ours}"),
        Finding(name="Cache", ok=True, detail=str(cache_folder())),
    ]
    try:
        python = environment.lava_python(None if lava_python is None else Path(lava_python))
        lava_version, has_extension = _probe(python, cache_folder(), environment.REMEDY)
    except SetupError as error:
        detail = f"{error} Until then, all commands but run, optimize and verify work."
        return Diagnosis(
            ok=False, findings=[*findings, Finding(name="Lava", ok=False, detail=detail)]
        )
    extension = "found" if has_extension else "not installed, and only needed for a real chip"
    findings.append(Finding(name="Lava", ok=True, detail=f"lava-nc {lava_version} in {python}"))
    findings.append(Finding(name="Intel's extension", ok=True, detail=extension))
    return Diagnosis(ok=True, findings=findings)


def _probe(python: Path, cache: Path, remedy: str) -> tuple[str, bool]:
    """The version of Lava in `python`, and whether Intel's extension is there too."""
    try:
        with tempfile.TemporaryDirectory() as empty:
            done = subprocess.run(
                [python, "-c", _PROBE], capture_output=True, text=True, timeout=120, cwd=empty
            )
    except (OSError, subprocess.TimeoutExpired) as error:
        raise SetupError(f"{python} does not run ({error}).", remedy) from error
    if done.returncode or len(done.stdout.split()) < 2:
        reason = (done.stderr.strip().splitlines() or ["no output"])[-1]
        remedy = f"If it is in {cache}, delete its folder. {remedy}"
        raise SetupError(f"{python} cannot import Lava ({reason}).", remedy)
    lava_version, has_extension = done.stdout.split()[-2:]
    return lava_version, has_extension == "True"
