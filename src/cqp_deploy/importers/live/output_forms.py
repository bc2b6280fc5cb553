"""What `forward` returns, as a readout of the last layer. Each form is tried on recorded runs."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import permutations, product
from typing import Literal, get_args

import torch
from torch import Tensor

from cqp_deploy.importers.live.probing import Trace
from cqp_deploy.ir.readout import Readout, Reduction, Source, populations, shortest

Link = Literal["linear", "sigmoid", "softmax", "log-softmax", "order", "reversed order", "class"]
"""How a returned tensor follows from a readout's scores. All but the first keep only the class."""

_ORDERS = ("order", "reversed order", "class")
_MATCHING_SHARE = 0.75  # a voltage that tips at its threshold may spoil the other samples


@dataclass(frozen=True)
class Axes:
    """Where a returned tensor has its samples and its steps. One axis may have both."""

    samples: int
    steps: int | None

    def arranged(self, values: Tensor, batch: int) -> Tensor:
        """Steps × samples × outputs, with one step if it has none."""
        if self.samples == self.steps:
            return values.reshape(batch, len(values) // batch, -1).transpose(0, 1)
        if self.steps is None:
            return (values if batch == 1 else values.movedim(self.samples, 0)).reshape(1, batch, -1)
        moved = values.movedim((self.steps, self.samples), (0, 1))
        return moved.reshape(len(moved), batch, -1)


@dataclass(frozen=True)
class OutputForm:
    """The `position`-th tensor that `forward` returns is `readout`'s scores, through `link`."""

    position: int
    axes: Axes
    link: Link
    readout: Readout

    def scores(self, returned: Tensor, batch: int, outputs: int) -> Tensor:
        return _unlinked(self.axes.arranged(returned, batch), self.link, outputs)

    @property
    def may_be_a_mean(self) -> bool:
        """On one length, a mean fits as a sum with a smaller gain. An order has no gain."""
        return self.readout.over_time == "sum" and self.link not in _ORDERS

    def as_mean(self, steps: int) -> "OutputForm":
        """The mean that equals this sum on a run of `steps`."""
        gain = _rounded(torch.tensor(self.readout.gain or (1.0,), dtype=torch.float64) * steps, 5)
        return replace(self, readout=self.readout.changed(over_time="mean", gain=shortest(gain)))

    def agrees_with(self, other: "OutputForm", steps: int, neurons: int) -> bool:
        """On a run of `steps`, and more closely than one step more or less would leave them."""
        trace = torch.stack([torch.zeros(neurons), torch.ones(neurons)]).expand(steps, -1, -1)
        ours, theirs = (each.readout.scores(trace) for each in (self, other))
        return ours.shape == theirs.shape and torch.allclose(ours, theirs, 0.25 / steps, 1e-4)


def _axes_of(values: Tensor, batch: int, steps: int) -> Iterator[Axes]:
    shape = values.shape
    for first, second in permutations(range(len(shape)), 2):
        if (shape[first], shape[second]) == (steps, batch):
            yield Axes(second, first)
    if shape[:1] == (batch * steps,):
        yield Axes(0, 0)
    if shape[:1] == (batch,) or batch == 1:
        yield Axes(0, None)


def form_of(
    runs: Sequence[Trace], position: int, traces: dict[Source, Tensor], matrices: Sequence[Tensor]
) -> OutputForm | None:
    """Of the `position`-th returned tensor. `traces` has the last layer in those runs.

    `matrices` are weights that the forward pass applies after its last neurons.
    """
    batches = [returned[position] for seen in runs for returned in seen.returned]
    batch, tolerance = runs[0].layout.batch, max(1e-3, 30 * runs[0].precision)
    steps, _, neurons = next(iter(traces.values())).shape
    for link, axes in product(get_args(Link), _axes_of(batches[0], batch, steps)):
        returned = torch.cat([axes.arranged(values, batch) for values in batches], dim=1).double()
        reductions = ["each"] if axes.steps is not None else get_args(Reduction)[:-1]
        mixings = list(_mixings(neurons, returned.shape[-1], matrices, link))
        for mixing, (source, trace), over_time in product(mixings, traces.items(), reductions):
            if over_time == "first" and source != "spikes":
                continue
            readout = Readout(source=source, over_time=over_time, mixing=mixing, regression=True)
            scores = readout.scores(trace.double())
            scores = scores.transpose(0, 1) if over_time == "each" else scores[None]
            theirs = _unlinked(returned[:, : trace.shape[1]], link, scores.shape[-1])
            if found := _fitted(readout, scores, theirs, link, tolerance):
                return OutputForm(position, axes, link, found)
    return None


def _mixings(
    neurons: int, outputs: int, matrices: Sequence[Tensor], link: Link
) -> Iterator[tuple[tuple[float, ...], ...]]:
    found = [matrix for matrix in matrices if matrix.shape == (outputs, neurons)]
    if outputs == neurons or (link == "class" and outputs == 1):
        yield ()
    elif outputs < neurons and neurons % outputs == 0:
        found += [populations(neurons, outputs, interleaved) for interleaved in (False, True)]
    yield from (tuple(map(tuple, matrix.tolist())) for matrix in found)


def _unlinked(values: Tensor, link: Link, outputs: int) -> Tensor:
    values = values.double()
    if link == "sigmoid":
        return values.logit()
    if link == "softmax":
        return values.log()
    if link == "class" and values.shape[-1] == 1:
        return values - 0.5 if outputs == 1 else (values == torch.arange(outputs)).double()
    return -values if link == "reversed order" else values


def _fitted(
    readout: Readout, ours: Tensor, theirs: Tensor, link: Link, tolerance: float
) -> Readout | None:
    """Both are steps × samples × outputs."""
    is_first = readout.over_time == "first"
    if theirs.isnan().any() or ours.shape != theirs.shape or not (ours != ours[:, :1]).any():
        return None
    if link in _ORDERS:
        allowed = is_first or link != "reversed order"  # a time of firing is best when it is least
        return readout if allowed and _same_order(ours, theirs, link == "class") else None
    usable = theirs.abs() < {"sigmoid": 8.0, "softmax": 60.0}.get(link, torch.inf)
    centred = link in ("softmax", "log-softmax")
    if centred:
        best = theirs.argmax(dim=-1, keepdim=True)
        ours, theirs = (values - values.gather(-1, best) for values in (ours, theirs))
    for dims in ((0, 1, 2), (0, 1))[: 1 if centred else 2]:
        line = _line(ours, theirs.where(usable, 0), usable, dims, tolerance)
        if line and ((line[0] > 0).all() or readout.over_time not in ("max", "first")):
            return _with_line(readout, *line)
    return None


def _line(
    x: Tensor, y: Tensor, usable: Tensor, dims: tuple[int, ...], tolerance: float
) -> tuple[Tensor, Tensor] | None:
    """The gain and the offset with which most samples fit, each with one value or one an output."""
    weights, count = usable.double(), round(_MATCHING_SHARE * x.shape[1])
    for _ in range(3):
        total = weights.sum(dims).clamp(min=1)
        x_mean, y_mean = ((values * weights).sum(dims) / total for values in (x, y))
        spread = ((x - x_mean).square() * weights).sum(dims)
        gain = ((x - x_mean) * (y - y_mean) * weights).sum(dims) / spread
        gain = gain.where(spread > 1e-20, gain.nanmedian())
        offset = y_mean - gain * x_mean
        errors = ((x * gain + offset - y).abs() * usable).amax(dim=(0, 2))
        worst_kept = errors.kthvalue(count).values
        weights = (usable & (errors <= worst_kept)[:, None]).double()
    allowed = tolerance * ((y - y_mean).abs() * usable).max()
    if not (gain.isfinite().all() and gain.any() and worst_kept < allowed):
        return None
    return _rounded(gain), _rounded(offset * (offset.abs() > allowed / 10))


def _with_line(readout: Readout, gain: Tensor, offset: Tensor) -> Readout:
    offsets = shortest(offset) if offset.any() else ()
    if readout.mixing and len(shortest(gain)) > 1:
        rows = torch.tensor(readout.mixing, dtype=torch.float64) * gain[:, None]
        return readout.changed(mixing=tuple(map(tuple, rows.tolist())), offset=offsets)
    return readout.changed(gain=shortest(gain), offset=offsets)


def _rounded(values: Tensor, digits: int = 6) -> Tensor:
    numbers = [float(f"{value:.{digits}g}") for value in values.flatten().tolist()]
    return torch.tensor(numbers, dtype=torch.float64)


def _same_order(ours: Tensor, theirs: Tensor, winner_only: bool) -> bool:
    if ours.shape[-1] == 1:
        same = ((ours > 0) == (theirs > 0)).flatten() & winner_only
    elif winner_only:
        same = ours.argmax(dim=-1) == theirs.argmax(dim=-1)
    else:
        rises = theirs.gather(-1, ours.argsort(dim=-1)).diff(dim=-1).nan_to_num()
        noise = 1e-6 * theirs.nan_to_num(0, 0, 0).abs().max()
        same = (rises >= -noise).all(-1) & (rises > 0).any(-1)
        same |= (ours == ours[..., :1]).all(-1)
    return float(same.double().mean()) >= 0.95 and bool((theirs != theirs[:, :1]).any())
