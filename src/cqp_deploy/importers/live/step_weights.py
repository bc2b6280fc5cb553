"""An answer in which each step counts with a weight of its own."""

from collections.abc import Sequence

import torch
from torch import Tensor

from cqp_deploy.importers.live.trace import Trace

_TOLERANCE = 1e-4


def step_weights(runs: Sequence[Trace], trace: Tensor) -> Tensor | None:
    """Those with which the last layer's `trace` adds up to a returned tensor, if they differ."""
    returned = [tensors for seen in runs for tensors in seen.returned]
    for batches in zip(*returned, strict=False):
        if {x.numel() for x in batches} != {runs[0].layout.batch * trace.shape[-1]}:
            continue
        answers = torch.cat([x.reshape(-1, trace.shape[-1]) for x in batches]).double()
        answers, steps = answers[: trace.shape[1]], trace.double()
        # Without the mean of the samples, an offset does not matter.
        wanted = (answers - answers.mean(dim=0)).flatten().nan_to_num(0, 0, 0)
        steps = (steps - steps.mean(dim=1, keepdim=True)).flatten(1).T
        weights: Tensor = steps.pinverse() @ wanted
        fits = (steps @ weights - wanted).norm() < _TOLERANCE * wanted.norm()
        if fits and weights.max() - weights.min() > _TOLERANCE * weights.abs().max():
            return weights
    return None


def leak_of(weights: Tensor) -> float | None:
    """The factor by which each step counts less than the next, if that is always the same."""
    earlier, later = weights[:-1], weights[1:]
    leak = round(float(earlier @ later / (later @ later)), 6)
    is_steady = (earlier - leak * later).abs().max() <= 10 * _TOLERANCE * weights.abs().max()
    return leak if is_steady and 0 < leak < 1 else None
