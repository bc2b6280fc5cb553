"""Open a PyTorch checkpoint or a safetensors file without running anything in it.

Stand-ins take the place of a pickle's classes and functions.
"""

import inspect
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
from torch import Tensor, nn

from cqp_deploy.importers.parts import LIVE_MODULE, unsupported
from cqp_deploy.support import limits
from cqp_deploy.support.errors import InputError, SetupError

_MOST_STAND_INS = 200
_REMEDY = "Save `model.state_dict()` instead, or pass the live module in Python."
# Lightning's hyperparameters are filled as a dict is, which a stand-in cannot be.
_LIGHTNING_DICT = re.compile(r"(pytorch_)?lightning[\w.]*\.AttributeDict")
_CHAIN = ("Linear", "BatchNorm1d", "Flatten", "Dropout", "Identity")
_IMAGES = (
    *("Conv1d", "Conv2d", "BatchNorm2d", "Dropout2d", "Unflatten", "ZeroPad2d"),
    *("AvgPool1d", "AvgPool2d", "AdaptiveAvgPool1d", "AdaptiveAvgPool2d"),
    *("MaxPool1d", "MaxPool2d", "AdaptiveMaxPool1d", "AdaptiveMaxPool2d"),
)
_NEURONS = ("Leaky", "Synaptic", "RLeaky", "RSynaptic", "Lapicque")
_SIZES = ("in_features", "out_features", "in_channels", "out_channels", "num_features")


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
        with limits.reading(path):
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
        return safetensors.torch.load_file(path)


def _check_zipped_checkpoint(path: Path) -> None:
    with limits.reading(path), zipfile.ZipFile(path) as archive:
        limits.check_archive(archive, path, limits.MAX_MODEL_BYTES)
        names = {Path(name).name for name in archive.namelist()}
    if "data.pkl" not in names or "constants.pkl" in names:
        kind = "a zip archive, but no checkpoint"
        if "constants.pkl" in names:
            kind = "a TorchScript program, which is code"
        raise InputError(
            f"{path} is {kind}.", "Save the model with `torch.save(model.state_dict(), ...)`."
        )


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


def whole_module_in(checkpoint: Any) -> StandIn | None:
    found = checkpoint.values() if isinstance(checkpoint, dict) else [checkpoint]
    modules = (item for item in found if isinstance(item, StandIn) and item.is_module)
    return next((item for item in modules if item.children), None)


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
    """Its state dict, with the reset_delay and the num_steps that only a whole module has."""
    state: dict[str, Any] = {"num_steps": module.attributes.get("num_steps")}
    for prefix, part in modules_in(module):
        state |= {prefix + key: values for key, values in part.tensors.items()}
        if isinstance(delay := part.attributes.get("reset_delay"), bool):
            state[f"{prefix}reset_delay"] = torch.tensor(delay or part.kind == "RSynaptic")
    return state


def rebuilt(module: StandIn, path: Path) -> nn.Module | None:
    """A Sequential of known parts that was saved whole, built anew from what they held.

    None for a chain of linear layers, which its state dict describes.
    """
    parts = {prefix[:-1]: part for prefix, part in modules_in(module)}
    leaves = {name: part for name, part in parts.items() if not _is_container(name, part, parts)}
    others = {name: p.kind for name, p in leaves.items() if not _is_from(p, _CHAIN + _NEURONS)}
    if not others:
        return None
    in_sequence = all(_is_from(p, ("Sequential",)) for n, p in parts.items() if n not in leaves)
    unknown = {name: kind for name, kind in others.items() if not _is_from(parts[name], _IMAGES)}
    if unknown or not in_sequence:
        remedy = LIVE_MODULE.replace("MODEL", str(path))
        raise unsupported(
            unknown or others, f"No code in a pickle is run, nor its forward(). {remedy}"
        )
    with limits.reading(path):
        return nn.Sequential(*map(_built, leaves.values()))


def _is_container(name: str, part: StandIn, parts: dict[str, StandIn]) -> bool:
    """Or a piece of a neuron or of a weight, which is read with its owner."""
    is_piece = "parametrizations" in name or name.endswith((".recurrent", "spike_grad"))
    return is_piece or (bool(part.children) and not part.origin.startswith("snntorch."))


def _is_from(part: StandIn, kinds: tuple[str, ...]) -> bool:
    packages = ("torch.nn.modules.", "snntorch._neurons.")
    return part.kind in kinds and part.origin.startswith(packages)


def _built(part: StandIn) -> nn.Module:
    """By the class's own constructor, from plain numbers and tensors alone."""
    import snntorch  # it is slow to load

    kind = getattr(snntorch if part.kind in _NEURONS else nn, part.kind)
    tensors = part.tensors
    given = {name: value for name, value in part.attributes.items() if _is_plain(value)}
    for name, values in tensors.items():
        limits.check_shape(values.shape, f"'{name}'")
    weight = tensors.get("weight")
    sizes = [given[name] for name in _SIZES if name in given]
    limits.check_shape(sizes, f"A {part.kind}")
    if part.kind in _NEURONS:
        given |= {name: tensors[name] for name in ("alpha", "beta", "threshold") if name in tensors}
        given |= {"reset_mechanism": given["_reset_mechanism"], "init_hidden": True}
    elif weight is not None and weight.ndim > 1:
        given |= {"bias": "bias" in tensors, "kernel_size": weight.shape[2:]}
    accepted = inspect.signature(kind).parameters
    built: nn.Module = kind(**{name: value for name, value in given.items() if name in accepted})
    built.load_state_dict(tensors)
    return built


def _is_plain(value: Any) -> bool:
    if isinstance(value, tuple):
        return all(type(item) is int for item in value)
    return value is None or type(value) in (bool, int, float, str)
