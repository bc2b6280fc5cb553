"""A bundle: one export, with the integer network and the baseline that it is checked against."""

import json
from contextlib import AbstractContextManager, suppress
from pathlib import Path

from cqp_deploy.backends.backend import (
    BASELINE_FILE,
    CHIP_FILE,
    Backend,
    Bundle,
    Format,
    Manifest,
    PlacedNetwork,
    checksums,
    sha256,
)
from cqp_deploy.backends.lava.backend import Lava
from cqp_deploy.backends.lava.export import README
from cqp_deploy.backends.netx import Netx
from cqp_deploy.backends.nir_graph import Nir
from cqp_deploy.data.dataset import Split
from cqp_deploy.ir.storage import load_chip, load_network, save_chip, save_network
from cqp_deploy.support import ownership
from cqp_deploy.support.errors import InputError
from cqp_deploy.support.files import atomic_folder
from cqp_deploy.support.limits import (
    MAX_MODEL_BYTES,
    MAX_PROFILE_BYTES,
    check_file,
    read_versioned,
    reading,
)
from cqp_deploy.support.version import __version__

FORMAT_VERSION = 2
MANIFEST = "bundle.json"
BACKENDS: dict[Format, Backend] = {each.name: each for each in (Lava(), Netx(), Nir())}

_FORMAT_1_README = "42c21e6ad618bf0252bf6ee51a98cda31c89a6ad35b2e9ec57bfb643c4a94796"


def write_bundle(
    folder: Path, placed: PlacedNetwork, backend: Backend, seed: int, samples: Split
) -> Bundle:
    """Fill an empty folder. The first few `samples` are stored, for the bundle's own check.

    It holds no time and no path of its own, so equal inputs give equal bytes.
    """
    backend.write(folder, placed, samples)
    save_chip(placed.chip, folder / CHIP_FILE)
    save_network(placed.network.baseline, folder / BASELINE_FILE)
    manifest = Manifest(
        format_version=FORMAT_VERSION,
        format=backend.name,
        written_by=f"cqp-deploy {__version__}",
        seed=seed,
        sparse=placed.placement.sparse,
        sha256=checksums(folder, backend.files(FORMAT_VERSION)),
        target=placed.placement.target,
    )
    (folder / MANIFEST).write_text(manifest.model_dump_json(indent=2) + "\n", encoding="utf-8")
    return Bundle(folder, manifest, backend, placed.chip, placed.network.baseline)


def check_replaceable(folder: Path, force: bool) -> None:
    """With `force`, a bundle may go into a folder of the user's, whose files all stay."""
    if folder.resolve() == Path.cwd():
        raise InputError(
            "The current folder cannot be replaced by a bundle.", "Choose another --out."
        )
    if folder.is_file():
        raise InputError(f"{folder} already exists, and is no folder.", "Choose another --out.")
    is_used = folder.is_dir() and any(folder.iterdir())
    if is_used and not force and not ownership.is_ours(folder / MANIFEST, ownership.MANIFEST):
        raise ownership.not_ours(folder)


def replacing(folder: Path) -> AbstractContextManager[Path]:
    """An empty folder for the new bundle. Files that the user added to the old one, or edited, stay."""
    written = {}
    with suppress(OSError, ValueError, KeyError, TypeError):
        written = dict(json.loads((folder / MANIFEST).read_bytes())["sha256"])

    def is_as_written(path: Path) -> bool:
        if path.name == MANIFEST:
            return ownership.is_ours(path, ownership.MANIFEST)
        known = [written[path.name]] if path.name in written else []
        known += [sha256(README), _FORMAT_1_README] if path.name == README.name else []
        return bool(known) and path.is_file() and sha256(path) in known

    return atomic_folder(folder, is_as_written)


def find_bundle(path: Path) -> Path | None:
    """The bundle at `path`, or the one that `run` or `optimize` put inside it."""
    with reading(path):
        return next((f for f in (path, path / "bundle") if (f / MANIFEST).is_file()), None)


def open_bundle(path: Path) -> Bundle:
    folder = find_bundle(path)
    if folder is None:
        state = f"has no {MANIFEST}" if path.exists() else "does not exist"
        raise InputError(
            f"{path} is not a bundle: it {state}.", "Make one with `cqp-deploy export`."
        )
    check_file(folder / MANIFEST, MAX_PROFILE_BYTES, "manifest")
    manifest = read_versioned(folder / MANIFEST, Manifest, FORMAT_VERSION)
    backend = BACKENDS[manifest.format]
    for name in backend.files(manifest.format_version):
        check_file(folder / name, MAX_MODEL_BYTES, "bundle file")
    chip, baseline = load_chip(folder / CHIP_FILE), load_network(folder / BASELINE_FILE)
    if len({(c.features, c.encoding == "spikes") for c in (chip.coding, baseline.coding)}) > 1:
        raise InputError(
            f"The networks in {folder} take different inputs.", "Export the model again."
        )
    return Bundle(folder, manifest, backend, chip, baseline)
