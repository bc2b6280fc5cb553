"""A connection as its user wrote it: poolings, and then one linear layer or convolution."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import reduce

import torch
from torch import Tensor

from cqp_deploy.ir.connections import Connection, Folded
from cqp_deploy.ir.folding import Linear, fold, sum_pooling
from cqp_deploy.ir.geometry import Window, is_spatial
from cqp_deploy.ir.patterns import Conv, Dense, OneToOne, Pattern, PatternError, Pooled


@dataclass(frozen=True, eq=False)
class Unfolded:
    """`present` is 1 for each weight that is not 0.

    Where a pooling has mixed the weights, each gets the share of the mixed ones that are not 0.
    """

    poolings: tuple[Linear, ...]
    pattern: Pattern
    present: Tensor

    def arriving(self, sent: Tensor) -> Tensor:
        """What the weights get, when the connection's source sends this."""
        for pattern, weight in self.poolings:
            sent = pattern.apply(weight.to(sent), sent)
        return sent


def unfolded(connection: Connection) -> Unfolded | None:
    """None for wiring and for a gain on each neuron, which are no such layer."""
    pattern, steps = connection.pattern, connection.folded
    inner = pattern.inner if isinstance(pattern, Pooled) else pattern
    weighted = [step for step in steps if step.kind != "pool"]
    if connection.fixed or isinstance(inner, OneToOne) or (steps and not weighted):
        return None
    if len(weighted) == 1 and is_spatial(pattern.source_shape):
        with suppress(PatternError):
            return _as_listed(connection, inner, steps.index(weighted[0]))
    if not isinstance(pattern, Pooled):
        return Unfolded((), pattern, connection.present)
    pooling = sum_pooling(pattern.source_shape, Window(pattern.size, pattern.size))
    return Unfolded((pooling,), inner, connection.present)


def _as_listed(connection: Connection, inner: Pattern, place: int) -> Unfolded:
    """`place` is that of the weights among the operations that were folded."""
    shape, chain = connection.pattern.source_shape, []
    for step in connection.folded:
        chain.append(_with_ones(step, shape, inner))
        shape = chain[-1][0].target_shape
    whole, reached = reduce(fold, chain)
    if whole.weight_shape != inner.weight_shape or whole.targets != inner.targets:
        raise PatternError("is no longer what was folded")
    pattern, present = chain[place][0], connection.present
    if pattern != inner:
        present = (present.sum() / reached.count_nonzero()).expand(pattern.weight_shape)
    return Unfolded(tuple(chain[:place]), pattern, present)


def _with_ones(step: Folded, shape: tuple[int, ...], inner: Pattern) -> Linear:
    """The channels come from `inner`, since pruning may have taken some away."""
    pattern: Pattern
    if step.kind == "pool" and step.window and is_spatial(shape):
        pattern, ones = sum_pooling(shape, step.window)
        return pattern, step.gain * ones
    if step.kind == "conv" and step.window and isinstance(inner, Conv):
        pattern = replace(inner, source_shape=shape, window=step.window)
    elif step.kind == "dense" and isinstance(inner, Dense):
        pattern = replace(inner, source_shape=shape)
    else:
        raise PatternError("was folded from more than poolings and one layer")
    return pattern, torch.ones(pattern.weight_shape, dtype=torch.float64)
