"""What is available here: hardware profiles, and a working Lava."""

import platform
import subprocess
import tempfile
from importlib.metadata import version
from pathlib import Path

from cqp_deploy.api.arguments import PathLike
from cqp_deploy.backends.lava.verify import environment
from cqp_deploy.hardware.loading import BUILT_IN, load_profile
from cqp_deploy.hardware.profile import Profile
from cqp_deploy.reporting.results import Diagnosis, Finding
from cqp_deploy.support.errors import SetupError
from cqp_deploy.support.files import cache_folder

_PROBE = (
    "import importlib.metadata as m, lava.proc.lif.process, lava.utils.loihi as l;"
    "print(m.version('lava-nc'), l.is_installed())"
)


def profiles(*names: PathLike) -> list[Profile]:
    """The named profiles, checked; by default, all that are built in."""
    return [load_profile(name) for name in names or BUILT_IN]


def doctor(*, lava_python: PathLike | None = None) -> Diagnosis:
    """Check that verification can run here. Sets up the Lava environment if there is none."""
    ours = ", ".join(f"{name} {version(name)}" for name in ("cqp-deploy", "torch", "numba"))
    findings = [
        Finding(name="Python", ok=True, detail=f"{platform.python_version()}, with {ours}"),
        Finding(name="Cache", ok=True, detail=str(cache_folder())),
    ]
    chosen = None if lava_python is None else Path(lava_python)
    try:
        findings += _lava_findings(environment.lava_python(chosen))
    except SetupError as error:
        detail = f"{error} Until then, all commands but run, optimize and verify work."
        findings.append(Finding(name="Lava", ok=False, detail=detail))
    return Diagnosis(ok=all(finding.ok for finding in findings), findings=findings)


def _lava_findings(python: Path) -> list[Finding]:
    try:
        with tempfile.TemporaryDirectory() as empty:
            done = subprocess.run(
                [python, "-c", _PROBE], capture_output=True, text=True, timeout=120, cwd=empty
            )
    except (OSError, subprocess.TimeoutExpired) as error:
        raise SetupError(f"{python} does not run ({error}).", environment.REMEDY) from error
    if done.returncode or len(done.stdout.split()) < 2:
        reason = (done.stderr.strip().splitlines() or ["no output"])[-1]
        remedy = f"If it is in {cache_folder()}, delete its folder. {environment.REMEDY}"
        raise SetupError(f"{python} cannot import Lava ({reason}).", remedy)
    lava_version, has_extension = done.stdout.split()[-2:]
    extension = (
        "found" if has_extension == "True" else "not installed, and only needed for a real chip"
    )
    return [
        Finding(name="Lava", ok=True, detail=f"lava-nc {lava_version} in {python}"),
        Finding(name="Intel's extension", ok=True, detail=extension),
    ]
