"""Open a PyTorch checkpoint or a safetensors file without running anything in it.

Stand-ins take the place of a pickle's classes and functions.
"""

import pickle
import re
import warnings
import zipfile
from collections import OrderedDict
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import safetensors.torch
import torch
from torch import Tensor

from cqp_deploy.importers.foreign import check_members, plain_pickle
from cqp_deploy.support import limits
from cqp_deploy.support.errors import InputError, SetupError

STATED = ("reset_delay", "eps")
_MOST_STAND_INS = 200
_REMEDY = "Save `model.state_dict()` instead, or pass the live module in Python."
# Lightning's hyperparameters are filled as a dict is, which a stand-in cannot be.
_LIGHTNING_DICT = re.compile(r"(pytorch_)?lightning[\w.]*\.AttributeDict")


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
    elif not _has_torchs_header(path):
        raise plain_pickle(path)
    while True:
        with limits.reading(path):
            try:
                return _load(path, names)
            except pickle.UnpicklingError as error:
                named = re.search(r"GLOBAL (\S+)", str(error))
                if named is None:
                    raise _unreadable(path, str(error)) from error
        if named[1] in names or len(names) > _MOST_STAND_INS:
            raise InputError(
                f"{path} holds a Python object ({named[1]}), and loading that would run code.",
                _REMEDY,
            )
        names.append(named[1])


def _unreadable(path: Path, reason: str) -> InputError:
    if f"Unsupported operand {pickle.FRAME[0]}" in reason:
        return InputError(
            f"{path} was saved with a pickle_protocol of 4 or more, which PyTorch cannot open safely.",
            "Save it again, and leave that argument out.",
        )
    if "Only persistent_load of storage" in reason:
        cause = f"{path} is a whole module in PyTorch's format from before 1.6, which holds code."
        return InputError(cause, _REMEDY)
    return InputError(
        f"{path} is damaged, or holds objects that cannot be read without running code.", _REMEDY
    )


def _has_torchs_header(path: Path) -> bool:
    """Of a zip archive, also a truncated one; or the magic number of the format before 1.6."""
    with path.open("rb") as file:
        head = file.read(32)
    magic = torch.serialization.MAGIC_NUMBER.to_bytes(10, "little")
    return head.startswith(b"PK") or magic in head or len(head) < 16


def _load(path: Path, names: list[str]) -> Any:
    """Each of `names` gets a stand-in. PyTorch refuses any other that is not for tensors."""
    stand_ins = [(OrderedDict if _LIGHTNING_DICT.match(n) else StandIn.named(n), n) for n in names]
    with warnings.catch_warnings(), torch.serialization.safe_globals([*stand_ins]):
        warnings.simplefilter("ignore")
        with path.open("rb") as file:  # by content, whatever the file is called
            return torch.load(file, map_location="cpu", weights_only=True)


def open_safetensors(path: Path) -> Any:
    with limits.reading(path), safetensors.safe_open(path, framework="pt") as file:
        names = list(file.keys())
        for name in names:
            limits.check_shape(file.get_slice(name).get_shape(), f"'{name}' in {path}")
        texts = (file.metadata() or {}).items()
        settings = {
            key: int(v) if v.isdecimal() and len(v) < 10 else v
            for key, v in texts
            if "." not in key
        }
        return settings | safetensors.torch.load_file(path)


def _check_zipped_checkpoint(path: Path) -> None:
    with limits.reading(path), zipfile.ZipFile(path) as archive:
        limits.check_archive(archive, path, limits.MAX_MODEL_BYTES)
        names = {Path(name).name for name in archive.namelist()}
    check_members(path, names)


class StandIn:
    """Keeps the attributes that were saved for an object of the class `origin`, and does nothing."""

    origin = ""
    state: Any = None

    def __init__(self, *_: object) -> None:
        pass

    def __setstate__(self, state: object) -> None:
        self.state = state

    @classmethod
    def named(cls, origin: str) -> type["StandIn"]:
        return type("StandIn", (cls,), {"origin": origin})

    @property
    def kind(self) -> str:
        return self.origin.rpartition(".")[2]

    @property
    def attributes(self) -> dict[Any, Any]:
        return self.state if isinstance(self.state, dict) else {}

    @property
    def is_module(self) -> bool:
        keys = ("_modules", "_parameters", "_buffers")
        return all(isinstance(self.attributes.get(key), dict) for key in keys)

    @property
    def children(self) -> dict[str, "StandIn"]:
        found = self.attributes["_modules"].items()
        return {str(k): v for k, v in found if isinstance(v, StandIn) and v.is_module}

    @property
    def tensors(self) -> dict[str, Tensor]:
        """Those of its own that a state dict would have."""
        passing = self.attributes.get("_non_persistent_buffers_set")
        passing = passing if isinstance(passing, set) else set()
        found = (self.attributes["_parameters"] | self.attributes["_buffers"]).items()
        return {str(k): v for k, v in found if isinstance(v, Tensor) and k not in passing}


def modules_in(module: StandIn) -> Iterator[tuple[str, StandIn]]:
    """Each with its prefix, in the order of a state dict. A pickle can hold itself."""
    waiting, count = [("", module)], 0
    while waiting:
        prefix, part = waiting.pop()
        count += 1
        if prefix.count(".") > limits.MAX_NESTING or count > 16 * limits.MAX_LAYERS:
            raise InputError("The pickled module is nested over the limit.", "Save its state dict.")
        yield prefix, part
        waiting += [(f"{prefix}{name}.", child) for name, child in reversed(part.children.items())]


def state_of(module: StandIn) -> dict[str, Any]:
    """Its state dict, with the `STATED` attributes and the num_steps that only a whole module has."""
    state: dict[str, Any] = {"num_steps": module.attributes.get("num_steps")}
    for prefix, part in modules_in(module):
        state |= {prefix + key: values for key, values in part.tensors.items()}
        if isinstance(delay := part.attributes.get("reset_delay"), bool):
            state[f"{prefix}reset_delay"] = torch.tensor(delay or part.kind == "RSynaptic")
        if isinstance(eps := part.attributes.get("eps"), float) and "running_var" in part.tensors:
            state[f"{prefix}eps"] = torch.tensor(eps, dtype=torch.float64)
    return state
