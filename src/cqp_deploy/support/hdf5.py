"""HDF5 files as nested dicts. A child process reads them: libhdf5 can crash or loop on a bad file."""

import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cqp_deploy.support.errors import InputError, SetupError
from cqp_deploy.support.ledger import Ledger
from cqp_deploy.support.limits import MAX_MODEL_BYTES, MAX_NESTING, MAX_TENSOR_ELEMENTS

_READER = Path(__file__).parent / "hdf5_reader.py"
_MOST_AXES = 8
_SECONDS, _SECONDS_A_BYTE = 15, 1e-7


class Tree(Ledger):
    """A group of an HDF5 file. Asking for what it lacks, or for the wrong kind, names the place.

    The outermost group has the `attributes` of the whole file, with names such as "layer/0/unit".
    """

    def __init__(self, path: Path, place: str = "") -> None:
        super().__init__()
        self._path, self._place = path, place
        self.attributes = Ledger()

    def __missing__(self, key: str) -> Any:
        raise self.fault(key, "is missing")

    def fault(self, key: str, problem: str) -> InputError:
        return InputError(f"In {self._path}, '{self._place}{key}' {problem}.", "Export it again.")

    def empty_group(self, key: str) -> "Tree":
        return Tree(self._path, f"{self._place}{key}/")

    def group(self, key: str, optional: bool = False) -> "Tree":
        found = self.empty_group(key) if optional and key not in self else self[key]
        if not isinstance(found, Tree):
            raise self.fault(key, "is no group")
        return found

    def text(self, key: str, default: str | None = None) -> str:
        """A string, whether it was stored alone or in an array of one."""
        found = self[key] if default is None else self.get(key, np.array(default))
        if isinstance(found, Tree) or found.size != 1:
            raise self.fault(key, "is no text")
        return str(found.item())

    def numbers(self, key: str, default: float | None = None) -> NDArray[np.float64]:
        found = self[key] if default is None else self.get(key, np.array(default))
        if isinstance(found, Tree) or found.dtype.kind not in "biuf" or not found.size:
            raise self.fault(key, "holds no numbers")
        if np.isnan(found).any():
            raise self.fault(key, "holds NaN")
        return np.array(found, dtype=np.float64)

    def sizes(self, key: str, default: int | None = None, least: int = 1) -> tuple[int, ...]:
        found = self.numbers(key, default).ravel()
        if len(found) > _MOST_AXES or not ((found >= least) & (found <= MAX_TENSOR_ELEMENTS)).all():
            raise self.fault(key, "is no size")
        return tuple(map(int, found))


def read_hdf5(
    path: Path, most_elements: int = MAX_TENSOR_ELEMENTS, most_bytes: int = MAX_MODEL_BYTES
) -> Tree:
    """An array whose rows differ in length becomes a group with `values` and `lengths`."""
    limits = map(str, (MAX_NESTING, most_elements, most_bytes))
    remedy = "Save or copy it again."
    with tempfile.TemporaryDirectory(prefix="cqp-") as work:
        flat = Path(work) / "flat.npz"
        try:
            done = subprocess.run(
                [sys.executable, _READER, path, flat, *limits],
                capture_output=True,
                text=True,
                errors="replace",
                timeout=_SECONDS + _SECONDS_A_BYTE * path.stat().st_size,
            )
        except subprocess.TimeoutExpired as error:
            raise InputError(f"{path} is damaged: reading it does not end.", remedy) from error
        reason = (done.stderr.strip().splitlines() or ["the HDF5 library crashed on it"])[-1][:300]
        if done.returncode == 3:
            raise MemoryError(reason)
        if done.returncode == 1:
            raise SetupError(
                f"The HDF5 reader failed: {reason}.", "Check free space, and reinstall h5py."
            )
        if done.returncode:
            raise InputError(f"{path} cannot be read: {reason}.", remedy)
        with np.load(flat, allow_pickle=False) as arrays:
            tree = Tree(path)
            for number, name in enumerate(arrays["names"].tolist()):
                if name.startswith("/"):
                    tree.attributes[name[1:]] = arrays[f"arr_{number}"]
                    continue
                *groups, leaf = name.split("/")
                branch = tree
                for group in groups:
                    branch = branch.setdefault(group, branch.empty_group(group))
                branch[leaf] = arrays[f"arr_{number}"]
    return tree
