"""Find the model or the bundle that an earlier command wrote in the current folder."""

from pathlib import Path

from cqp_deploy.backends.bundle import MANIFEST
from cqp_deploy.flow import PRUNED, TRAINED
from cqp_deploy.ir.storage import is_our_file
from cqp_deploy.reporting.results import REPORT_JSON
from cqp_deploy.support import ownership
from cqp_deploy.support.progress import log

_BUNDLES = (f"bundle/{MANIFEST}", f"out/bundle/{MANIFEST}")


def latest_model() -> Path | None:
    found = [*Path().glob("*.safetensors"), *Path().glob("*/*.safetensors")]
    models = [path for path in found if is_our_file(path) and not path.with_name(MANIFEST).exists()]
    return _latest(models, (TRAINED, PRUNED))


def latest_bundle() -> Path | None:
    found = [*Path().glob(f"*/{MANIFEST}"), *Path().glob(f"*/bundle/{MANIFEST}")]
    manifests = [
        p for p in found if p.as_posix() in _BUNDLES or ownership.is_ours(p, ownership.MANIFEST)
    ]
    manifest = _latest(manifests, _BUNDLES)
    return manifest and manifest.parent


def latest_report() -> Path:
    reports = [
        path
        for path in Path().glob(f"*/{REPORT_JSON}")
        if ownership.is_ours(path, ownership.REPORT)
    ]
    return _latest(reports, (f"out/{REPORT_JSON}",)) or Path("out")


def _latest(paths: list[Path], default_names: tuple[str, ...]) -> Path | None:
    """One with a default name comes first, so that a script's result does not hang on other files."""
    paths = sorted(paths, key=lambda path: path.stat().st_mtime_ns, reverse=True)
    chosen = next(
        (path for path in paths if path.as_posix() in default_names), next(iter(paths), None)
    )
    if chosen and chosen != paths[0]:
        newer, used = (
            path.parent if path.name == MANIFEST else path for path in (paths[0], chosen)
        )
        log.warning("%s is newer than %s. To use it, name it.", newer, used)
    return chosen
