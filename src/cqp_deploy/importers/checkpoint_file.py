"""Open a PyTorch checkpoint or a safetensors file without running anything in it."""

import pickle
import re
import warnings
import zipfile
from collections import OrderedDict
from contextlib import suppress
from pathlib import Path
from typing import Any

import safetensors.torch
import torch

from cqp_deploy.importers.stand_ins import StandIn
from cqp_deploy.support.errors import InputError, SetupError
from cqp_deploy.support.limits import MAX_MODEL_BYTES, check_archive, check_shape, reading

_MOST_STAND_INS = 200
_REMEDY = "Save `model.state_dict()` instead, or pass the live module in Python."
# Lightning's hyperparameters are filled as a dict is, which a stand-in cannot be.
_DICTS: list[Any] = [
    (OrderedDict, f"{module}.AttributeDict")
    for module in (
        "pytorch_lightning.utilities.parsing",
        "lightning.pytorch.utilities.parsing",
        "lightning.fabric.utilities.data",
        "lightning_fabric.utilities.data",
    )
]


def open_checkpoint(path: Path) -> Any:
    if torch.__version__ < "2.6":
        raise SetupError(
            f"PyTorch {torch.__version__} cannot open a checkpoint safely (CVE-2025-32434).",
            "Use PyTorch 2.6 or later, or save the state dict as safetensors.",
        )
    names: list[str] = []
    if zipfile.is_zipfile(path):
        _check_zipped_checkpoint(path)
        with suppress(Exception), path.open("rb") as file:  # loading will say what is wrong
            names += torch.serialization.get_unsafe_globals_in_checkpoint(file)
    while True:
        with reading(path):
            try:
                return _load(path, names)
            except pickle.UnpicklingError as error:
                named = re.search(r"GLOBAL (\S+)", str(error))
                if named is None:
                    raise InputError(
                        f"{path} is damaged, or holds objects that cannot be read without running code.",
                        _REMEDY,
                    ) from error
        if named[1] in names or len(names) > _MOST_STAND_INS:
            raise InputError(
                f"{path} holds a Python object ({named[1]}), and loading that would run code.",
                _REMEDY,
            )
        names.append(named[1])


def _load(path: Path, names: list[str]) -> Any:
    """Each of `names` gets a stand-in. PyTorch refuses any other that is not for tensors."""
    stand_ins = [
        (StandIn.named(name), name) for name in names if not name.endswith(".AttributeDict")
    ]
    with warnings.catch_warnings(), torch.serialization.safe_globals([*_DICTS, *stand_ins]):
        warnings.simplefilter("ignore")
        with path.open("rb") as file:  # by content, whatever the file is called
            return torch.load(file, map_location="cpu", weights_only=True)


def open_safetensors(path: Path) -> Any:
    with reading(path), safetensors.safe_open(path, framework="pt") as file:
        names = list(file.keys())
        for name in names:
            check_shape(file.get_slice(name).get_shape(), f"'{name}' in {path}")
        return safetensors.torch.load_file(path)


def _check_zipped_checkpoint(path: Path) -> None:
    with reading(path), zipfile.ZipFile(path) as archive:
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
