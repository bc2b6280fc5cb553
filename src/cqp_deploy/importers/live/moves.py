"""Where elements come from, in a call that only moves them. It is repeated on their numbers."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves, tree_map

from cqp_deploy.importers.live.tape import Value


def origins(value: Value, wanted: Tensor) -> Iterator[tuple[Any, Tensor, Tensor]]:
    """Each source of the `wanted` elements, their places among those, and their numbers in it."""
    if (writer := _last_writer(value, wanted)) is not value:
        yield writer, torch.arange(len(wanted)), wanted
        return
    if (numbers := _in_a_slice(value, wanted)) is not None:
        yield value.arguments[0], torch.arange(len(wanted)), numbers
        return
    sources: list[tuple[Any, int]] = []

    def numbered(leaf: Any) -> Any:
        is_constant = torch.is_tensor(leaf) and leaf.is_floating_point()
        if not (is_constant or isinstance(leaf, Value)):
            return leaf
        start = sum(math.prod(source.shape) for source, _ in sources)
        sources.append((leaf, start))
        return torch.arange(start, start + math.prod(leaf.shape)).view(leaf.shape)

    arguments, keywords = tree_map(numbered, (value.arguments, value.keywords))
    if value.operation == "setitem" and not torch.is_tensor(arguments[2]):
        arguments = (*arguments[:2], numbered(torch.tensor(float(arguments[2]))))
    result = value.function(*arguments, **keywords)
    numbers = tree_leaves(arguments[0] if result is None else result)[value.position]
    numbers = numbers.flatten()[wanted]
    for source, start in sources:
        (places,) = torch.where((numbers >= start) & (numbers < start + math.prod(source.shape)))
        if len(places):
            yield source, places, numbers[places] - start


def is_indexed_by_a_signal(value: Value) -> bool:
    """Then the input decides where its elements go."""
    index = value.arguments[1] if value.operation in ("getitem", "setitem") else ()
    return any(isinstance(leaf, Value) for leaf in tree_leaves(index))


def _in_a_slice(value: Value, wanted: Tensor) -> Tensor | None:
    """From its strides. To number a whole series for each of its steps would take long."""
    if value.operation not in ("getitem", "select", "unbind") or not value.shape:
        return None
    whole, *rest = value.arguments
    given = tree_leaves((rest, value.keywords))
    if not all(type(x) in (int, slice) or x is None or x is ... for x in given):
        return None
    parts = value.function(torch.empty(whole.shape, device="meta"), *rest, **value.keywords)
    part = tree_leaves(parts)[value.position]
    places = np.unravel_index(wanted.numpy(), part.shape)
    return torch.from_numpy(np.dot(part.stride(), places) + part.storage_offset())


def _last_writer(value: Any, wanted: Tensor) -> Any:
    """A buffer is written once on each step, and most of those calls leave `wanted` alone."""
    if value.operation != "setitem":
        return value
    is_wanted = torch.zeros(value.shape, dtype=torch.bool)
    is_wanted.view(-1)[wanted] = True
    while (
        isinstance(value, Value)
        and value.operation == "setitem"
        and not is_indexed_by_a_signal(value)
        and not is_wanted[value.arguments[1]].any()
    ):
        value = value.arguments[0]
    return value
