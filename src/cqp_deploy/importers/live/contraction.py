"""A signal times a matrix, however the product is written: `linear`, `@`, `einsum` or `tensordot`.

Each is put in einsum's terms. Every axis has a label, and those that the result lacks are summed.
"""

import math
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from cqp_deploy.importers.live.tape import PRODUCTS, Value

_Labels = list[Hashable]
_Equation = tuple[_Labels, _Labels, _Labels]  # of the two factors, and of the result


@dataclass(frozen=True, eq=False)
class Contraction:
    value: Value
    source: Value
    weight: Tensor
    bias: Tensor | None
    of_source: _Labels
    of_weight: _Labels
    of_result: _Labels

    @classmethod
    def of(cls, value: Value) -> "Contraction | None":
        """None for any other call, and for a product of two signals."""
        if value.operation not in PRODUCTS or len(value.operands) != 1:
            return None
        name, given = value.function.__name__.strip("_"), _arguments(value)
        equation = given.pop(0) if name == "einsum" else ""
        given = list(given[0]) if name == "einsum" and len(given) == 1 else given
        one, other, *rest = given[::-1] if name == "rmatmul" else given
        ranks = len(one.shape), len(other.shape)
        if name == "einsum" and (rest or not isinstance(equation, str)):
            return None
        if name == "einsum":
            first, second, result = _einsum(equation, *ranks)
        elif name == "tensordot":
            first, second, result = _tensordot(rest.pop() if rest else 2, *ranks)
        else:
            first, second, result = (_linear if name in ("linear", "inner") else _matmul)(*ranks)
        bias = rest[0] if rest else None
        if isinstance(bias, Value) or len({*first}) + len({*second}) < sum(ranks):
            return None
        if isinstance(other, Value):
            one, other, first, second = other, one, second, first
        return cls(value, one, other, bias, first, second, result)

    @property
    def mixes_steps(self) -> bool:
        """A square matrix, from the left, on all that follows the first axis."""
        is_flattened = self.source.operation in ("flatten", "view", "reshape")
        is_square = tuple(self.weight.shape) == 2 * self.source.shape[:1]
        is_from_left = len(self.of_source) == 2 and self.of_source[0] not in self.of_result
        return is_flattened and is_square and is_from_left

    def last_outputs(self) -> Tensor:
        """The result's elements for the last sample on the last step."""
        numbers = torch.arange(math.prod(self.value.shape)).view(self.value.shape)
        index = tuple(slice(None) if x in self.of_weight else -1 for x in self.of_result)
        return numbers[index].flatten()

    def rows(self, wanted: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """For each wanted element, its weights and which row it reads; and each row's elements."""
        unravelled = np.unravel_index(wanted.numpy(), self.value.shape or (1,))
        at = dict(zip(self.of_result, map(torch.from_numpy, unravelled), strict=False))
        sizes = dict(zip(self.of_source, self.source.shape, strict=True))
        summed = [label for label in self.of_source if label not in at]
        starts, offsets, stride = torch.zeros_like(wanted), torch.zeros(1).long(), 1
        for label in reversed(self.of_source):
            if label in summed:
                offsets = (stride * torch.arange(sizes[label])[:, None] + offsets).flatten()
            else:
                starts = starts + stride * (at[label] % sizes[label])
            stride *= sizes[label]
        starts, row = starts.unique(return_inverse=True)
        weights = self._weights(at, {label: sizes[label] for label in summed})
        return weights.expand(len(wanted), -1).double(), row, starts[:, None] + offsets

    def bias_at(self, wanted: Tensor) -> Tensor | None:
        if self.bias is None:
            return None
        return self.bias.detach().cpu().expand(self.value.shape).flatten()[wanted]

    def _weights(self, at: dict[Hashable, Tensor], summed: dict[Hashable, int]) -> Tensor:
        weight, labels = self.weight.detach().cpu().to_dense(), list(self.of_weight)
        for label in (label for label in summed if label not in labels):
            weight, labels = weight[..., None], [*labels, label]
        free = [label for label in labels if label in at]
        unused = [label for label in labels if label not in at and label not in summed]
        weight = weight.permute([labels.index(label) for label in (*unused, *free, *summed)])
        for _ in unused:
            weight = weight.sum(dim=0)
        chosen = weight[tuple(at[x] % size for x, size in zip(free, weight.shape, strict=False))]
        leading = len(chosen) if free else 1
        return chosen.expand(leading, *summed.values()).reshape(leading, -1)


def _arguments(value: Value) -> list[Any]:
    """In the order of the call's signature."""
    names = ("input", "a", "weight", "other", "mat2", "vec", "b", "bias", "dims")
    return [*value.arguments, *(value.keywords[name] for name in names if name in value.keywords)]


def _linear(rank: int, of_weight: int) -> _Equation:
    rows: _Labels = [*range(rank - 1)]
    outputs: _Labels = [*range(rank, rank + of_weight - 1)]
    return [*rows, "in"], [*outputs, "in"], [*rows, *outputs]


def _matmul(left: int, right: int) -> _Equation:
    row, column = ["row"][: left - 1], ["column"][: right - 1]
    return (
        [*_leading(left - 2), *row, "in"],
        [*_leading(right - 2), "in", *column],
        [*_leading(max(left, right) - 2), *row, *column],
    )


def _tensordot(dims: Any, left: int, right: int) -> _Equation:
    pairs = (range(-dims, 0), range(dims)) if isinstance(dims, int) else dims
    first: _Labels = [*range(left)]
    second: _Labels = [*range(left, left + right)]
    for one, other in zip(*map(np.ravel, pairs), strict=True):
        second[other] = first[one]
    return first, second, [x for x in (*first, *second) if (x in first) != (x in second)]


def _einsum(equation: str, *ranks: int) -> _Equation:
    factors, arrow, result = equation.replace(" ", "").replace("...", ".").partition("->")
    terms = factors.split(",")
    hidden = [rank - len(term.replace(".", "")) for term, rank in zip(terms, ranks, strict=True)]
    if not arrow:
        result = "." + "".join(sorted(x for x in factors if x.isalpha() and factors.count(x) == 1))

    def labels(term: str, count: int) -> _Labels:
        return [label for x in term for label in (_leading(count) if x == "." else [x])]

    return labels(terms[0], hidden[0]), labels(terms[1], hidden[1]), labels(result, max(hidden))


def _leading(count: int) -> _Labels:
    """Axes that broadcast are counted from the right."""
    return [*range(-count, 0)]
