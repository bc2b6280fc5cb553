"""Calls that treat each element by itself, and how to repeat one on other tensors, in float64."""

from collections.abc import Callable
from functools import cache
from typing import Any

import torch
from torch import Tensor

UNCHANGING = (
    *("clone", "contiguous", "detach", "to", "type", "type_as", "float", "double", "half", "cpu"),
    *("bfloat16", "cuda", "dropout", "dropout1d", "dropout2d", "alpha_dropout", "requires_grad"),
    *("as_tensor", "asarray"),
)
CASTS = (*UNCHANGING, "bool", "long", "int", "short", "char", "byte")
# These compare one value with a threshold of their own. Rounding also counts the spikes.
OWN_THRESHOLD = {"heaviside": 0.0, "sign": 0.0, "sgn": 0.0, "floor": 1.0, "round": 0.5, "ceil": 0.0}
COUNTING = ("floor", "round", "ceil")
ABOVE = ("gt", "ge", "greater", "greater_equal", *OWN_THRESHOLD)
BELOW = ("lt", "le", "less", "less_equal")
THRESHOLDS = (*ABOVE, *BELOW)
CLIPPINGS = ("clamp", "clip", "clamp_min", "clamp_max", "relu", "hardtanh", "maximum", "minimum")
# PyTorch marks most such calls as pointwise. These it knows by another name, or does not mark.
_UNMARKED = (
    *(*CASTS, *THRESHOLDS, "where", "masked_fill", "rsub", "rdiv", "rtruediv", "rpow", "divide"),
    *("and", "or", "xor", "iand", "ior", "invert", "floordiv", "floor_divide", "mod", "negative"),
    *("relu6", "hardtanh", "leaky_relu", "softplus", "softsign", "elu", "gelu", "threshold"),
    *("hardsigmoid", "logsigmoid", "log_sigmoid", "clip", "fix", "absolute"),
)


@cache
def is_pointwise(operation: str) -> bool:
    packet = getattr(torch.ops.aten, operation, None) if operation.isidentifier() else None
    overloads = (getattr(packet, name) for name in getattr(packet, "overloads", list)())
    return operation in _UNMARKED or any(torch.Tag.pointwise in each.tags for each in overloads)


def repeated(
    function: Callable[..., Tensor], arguments: list[Any], keywords: dict[str, Any]
) -> Tensor:
    """The first argument is copied, since the call may write to it."""
    first, *others = arguments
    if torch.is_tensor(first) and writes_in_place(function):
        shapes = (each.shape for each in arguments if torch.is_tensor(each))
        first = first.expand(torch.broadcast_shapes(*shapes)).clone()
    unwritten = {key: x for key, x in keywords.items() if key not in ("inplace", "out")}
    return precise(function(first, *others, **unwritten))


def writes_in_place(function: Any) -> bool:
    name = getattr(function, "__name__", "")
    is_operator = name.startswith("__")
    return name[2] == "i" and name != "__invert__" if is_operator else name.endswith("_")


def precise(values: Tensor) -> Tensor:
    return values.detach().cpu().double() if values.is_floating_point() else values.cpu()


def without_repeats(values: Tensor) -> Tensor:
    """One number for a tensor that was filled with it, which is much cheaper to keep and to use."""
    if values.layout != torch.strided or not values.numel():
        return values
    first = values[(0,) * values.ndim]
    return first if not any(values.stride()) or bool((values == first).all()) else values
