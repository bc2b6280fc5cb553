"""Open a PyTorch checkpoint or a safetensors file without running anything in it."""

import pickle
import re
import warnings
import zipfile
from collections import OrderedDict
from pathlib import Path
from typing import Any

import safetensors.torch
import torch

from cqp_deploy.support.errors import InputError, SetupError
from cqp_deploy.support.limits import MAX_MODEL_BYTES, check_archive, reading


class _Inert:
    """Stands in for an object that people save beside their weights. It does nothing."""

    def __init__(self, *_: object) -> None:
        pass

    def __setstate__(self, state: object) -> None:
        self.state = state


_STAND_INS: list[Any] = [
    *(
        (_Inert, f"numpy.{core}.multiarray.{name}")
        for core in ("core", "_core")
        for name in ("scalar", "_reconstruct")
    ),
    *(
        (_Inert, name)
        for name in ("numpy.dtype", "numpy.ndarray", "argparse.Namespace", "datetime.datetime")
    ),
    *(
        (_Inert, f"pathlib{part}.{kind}Path")
        for part in ("", "._local")
        for kind in ("Posix", "Windows")
    ),
    *(
        (OrderedDict, f"{module}.AttributeDict")
        for module in (
            "pytorch_lightning.utilities.parsing",
            "lightning.pytorch.utilities.parsing",
            "lightning.fabric.utilities.data",
            "lightning_fabric.utilities.data",
        )
    ),
]


def open_checkpoint(path: Path) -> Any:
    if torch.__version__ < "2.6":
        raise SetupError(
            f"PyTorch {torch.__version__} cannot open a checkpoint safely (CVE-2025-32434).",
            "Use PyTorch 2.6 or later, or save the state dict as safetensors.",
        )
    with reading(path), warnings.catch_warnings(), torch.serialization.safe_globals(_STAND_INS):
        warnings.simplefilter("ignore")
        if zipfile.is_zipfile(path):
            _check_zipped_checkpoint(path)
        try:
            with path.open("rb") as file:  # by content, whatever the file is called
                return torch.load(file, map_location="cpu", weights_only=True)
        except pickle.UnpicklingError as error:
            named = re.search(r"GLOBAL (\S+)", str(error))
            if named is None:
                raise ValueError("it is not a checkpoint of plain tensors") from error
            raise InputError(
                f"{path} holds a Python object ({named[1]}), and loading that would run code.",
                "Save `model.state_dict()` instead, or pass the live module to the Python API.",
            ) from error


def open_safetensors(path: Path) -> Any:
    with reading(path):
        return safetensors.torch.load_file(path)


def plain(value: Any) -> Any:
    """What an argparse.Namespace held; anything else as it is."""
    return getattr(value, "state", None) if isinstance(value, _Inert) else value


def _check_zipped_checkpoint(path: Path) -> None:
    with zipfile.ZipFile(path) as archive:
        check_archive(archive, path, MAX_MODEL_BYTES)
        names = {Path(name).name for name in archive.namelist()}
    if "data.pkl" not in names or "constants.pkl" in names:
        kind = (
            "a TorchScript program, which is code"
            if "constants.pkl" in names
            else "a zip archive, but no checkpoint"
        )
        raise InputError(
            f"{path} is {kind}.", "Save the model with `torch.save(model.state_dict(), ...)`."
        )
