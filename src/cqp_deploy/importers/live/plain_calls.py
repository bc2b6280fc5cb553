"""Calls that are run as other calls: those that do two things at once, need a GPU, or hide their work."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial, reduce
from inspect import signature
from typing import Any
from unittest.mock import patch

import torch
from torch import Tensor
from torch.nn.functional import batch_norm
from torch.overrides import TorchFunctionMode

from cqp_deploy.importers.live.image_calls import as_plain_image_call
from cqp_deploy.importers.live.layouts import InputLayout
from cqp_deploy.support.failures import call_users_code

_FLOOR_DIVISIONS = ("__floordiv__", "floor_divide")


def in_plain_calls(
    function: Any, arguments: Any, keywords: Any, layout: InputLayout
) -> Callable[[], Tensor] | None:
    """The same result from calls that a tape knows, if this is not one."""
    name = getattr(function, "__name__", "")
    if name in ("addmm", "addmv", "baddbmm") and len(arguments) == 3:
        added, *factors = arguments
        alpha, beta = keywords.get("alpha", 1), keywords.get("beta", 1)
        return lambda: (alpha * torch.matmul(*factors)).add(added, alpha=beta)
    rounds_down = name in _FLOOR_DIVISIONS or keywords.get("rounding_mode") == "floor"
    if (
        rounds_down
        and len(arguments) == 2
        and torch.is_tensor(arguments[0])
        and arguments[0].is_floating_point()
        and not name.endswith("div_")
    ):
        return lambda: torch.floor(arguments[0] / arguments[1])
    if name != "einsum" or not isinstance(equation := arguments[0], str) or "." in equation:
        return as_plain_image_call(name, arguments, keywords, layout)
    factors, _, result = equation.replace(" ", "").partition("->")
    terms, given = factors.split(","), arguments[1:]
    given = given[0] if isinstance(given[0], list | tuple) else given
    if any(len(set(term) & set(result)) < len(term) for term in terms):
        return None

    def aligned(term: str, values: Tensor) -> Tensor:
        ordered = values.permute([term.index(label) for label in result if label in term])
        return ordered[tuple(slice(None) if label in term else None for label in result)]

    return lambda: reduce(torch.mul, map(aligned, terms, given))  # it sums over no axis


class WithoutGpu(TorchFunctionMode):
    """Much research code says `.cuda()` in its forward pass. Here that stays on the processor."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if not all(issubclass(kind, Tensor) for kind in types):
            return NotImplemented
        name, kwargs = getattr(func, "__name__", ""), kwargs or {}
        if name == "cuda":
            return args[0]
        if name == "to":
            args = tuple(map(_on_the_processor, args))
        if "device" in kwargs:
            kwargs = kwargs | {"device": _on_the_processor(kwargs["device"])}
        return call_users_code(func, *args, **kwargs)


def _on_the_processor(given: Any) -> Any:
    return "cpu" if isinstance(given, str | torch.device) and "cuda" in str(given) else given


def normalised_by_hand(arguments: Any, keywords: Any) -> Callable[[], Tensor] | None:
    """A batch norm with fixed statistics, as a product and a sum."""
    given = signature(batch_norm).bind(*arguments, **keywords).arguments
    values, mean = given.pop("input"), given["running_mean"]
    if mean is None or given.get("training"):
        return None
    by_channel = (-1, *[1] * (values.ndim - 2))

    def call() -> Tensor:
        at_zero, at_one = batch_norm(torch.stack([0 * mean, 0 * mean + 1]), **given)
        result: Tensor = values * (at_one - at_zero).view(by_channel) + at_zero.view(by_channel)
        return result

    return call


@contextmanager
def nothing_hidden() -> Iterator[None]:
    """No tape can see into a scripted function, or past the `Variable` of older code."""
    scripted = torch.jit.ScriptFunction.__call__

    def from_its_source(function: Any, *arguments: Any, **keywords: Any) -> Any:
        source = getattr(function, "_torchdynamo_inline", partial(scripted, function))
        return call_users_code(source, *arguments, **keywords)

    with (
        patch.object(type(torch.autograd.Variable), "__call__", _detached, create=True),
        patch.object(torch.jit.ScriptFunction, "__call__", from_its_source),
    ):
        yield


def _detached(_: type, data: Tensor | None = None, *__: Any, **___: Any) -> Tensor:
    return torch.empty(0) if data is None else data.detach()
