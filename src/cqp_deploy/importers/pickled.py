"""A module that was saved whole. A Sequential of known parts is built anew from what they held."""

import inspect
from pathlib import Path
from typing import Any

import snntorch
from torch import nn

from cqp_deploy.importers.checkpoint_file import StandIn, modules_in
from cqp_deploy.importers.parts import LIVE_MODULE, unsupported
from cqp_deploy.support.limits import check_shape, reading

_CHAIN = ("Linear", "BatchNorm1d", "Flatten", "Dropout", "Identity")
_IMAGES = (
    *("Conv1d", "Conv2d", "BatchNorm2d", "Dropout2d", "Unflatten", "ZeroPad2d"),
    *("AvgPool1d", "AvgPool2d", "AdaptiveAvgPool1d", "AdaptiveAvgPool2d"),
    *("MaxPool1d", "MaxPool2d", "AdaptiveMaxPool1d", "AdaptiveMaxPool2d"),
)
_NEURONS = ("Leaky", "Synaptic", "RLeaky", "RSynaptic", "Lapicque")
_SIZES = ("in_features", "out_features", "in_channels", "out_channels", "num_features")


def rebuilt(module: StandIn, path: Path) -> nn.Module | None:
    """None for a chain of linear layers, which its state dict describes."""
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
    with reading(path):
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
    kind = getattr(snntorch if part.kind in _NEURONS else nn, part.kind)
    tensors = part.tensors
    given = {name: value for name, value in part.attributes.items() if _is_plain(value)}
    for name, values in tensors.items():
        check_shape(values.shape, f"'{name}'")
    weight = tensors.get("weight")
    sizes = [given[name] for name in _SIZES if name in given]
    check_shape(sizes, f"A {part.kind}")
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
