"""HDF5 files as nested dicts. A child process reads them: libhdf5 can crash or loop on a bad file."""

import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from cqp_deploy.support.errors import InputError, SetupError
from cqp_deploy.support.limits import MAX_MODEL_BYTES, MAX_NESTING, MAX_TENSOR_ELEMENTS

Tree = dict[str, Any]

_READER = Path(__file__).parent / "hdf5_reader.py"
_SECONDS, _SECONDS_A_BYTE = 15, 1e-7


def read_hdf5(path: Path) -> Tree:
    limits = map(str, (MAX_NESTING, MAX_TENSOR_ELEMENTS, MAX_MODEL_BYTES))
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
        if done.returncode == 1:
            raise SetupError(
                f"The HDF5 reader failed: {reason}.", "Check free space, and reinstall h5py."
            )
        if done.returncode:
            raise InputError(f"{path} cannot be read: {reason}.", remedy)
        with np.load(flat, allow_pickle=False) as arrays:
            tree: Tree = {}
            for number, name in enumerate(arrays["names"].tolist()):
                *groups, leaf = name.split("/")
                branch = tree
                for group in groups:
                    branch = branch.setdefault(group, {})
                branch[leaf] = arrays[f"arr_{number}"]
    return tree


def text(value: Any) -> str:
    """A string, whether it was stored alone or in an array of one."""
    return str(np.ravel(value)[0])
