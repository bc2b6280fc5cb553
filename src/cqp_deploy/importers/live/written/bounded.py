"""Neurons that clip their voltage or their count. They are fitted without the clipping, and its
bounds are then measured with currents that drive them far past any.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from cqp_deploy.importers.live.elementwise import CLIPPINGS
from cqp_deploy.importers.live.written.fitting import TRAINS_THAT_MAY_DIFFER, Bench, Fit
from cqp_deploy.importers.live.written.refusing import bend
from cqp_deploy.importers.live.written.spikes import Comparison
from cqp_deploy.ir.neurons.bursting import with_bounds

_FAR = 1e4  # thresholds


@dataclass(frozen=True, eq=False)
class Bounds:
    """Of the distance to the threshold, as the module computes it. They may be infinite."""

    low: Tensor
    high: Tensor

    def select(self, index: Tensor) -> "Bounds":
        return Bounds(self.low[index], self.high[index])


def without_clippings(bench: Bench) -> Bench | None:
    """None if the level bends in any other way, or not at all."""
    piece = replace(bench.piece, gain=1.0)
    while (node := bend(bench)) and node not in piece.unclipped:
        if node.value.operation not in CLIPPINGS or len(node.value.operands) > 1:
            return None
        same_code = {each for each in piece.nodes if each.value.site == node.value.site}
        piece = replace(piece, unclipped=piece.unclipped | same_code)
        bench = Bench(piece, bench.resting)
    return bench if piece.unclipped else None


def bounds_of(bench: Bench) -> Bounds:
    """`bench` has the piece without its clippings, here and below."""
    ends = []
    for sign in (-1, 1):
        far, farther = (_pulsed(bench, sign * size * _FAR, clipped=True)[0] for size in (1, 2))
        ends.append((far * bench.piece.gain).where(far == farther, sign * torch.inf).float())
    return Bounds(*ends)


def bounded_fits(bench: Bench, fit: Fit, bounds: Bounds) -> Iterator[Fit]:
    """What `fit` may become with the clippings in place, the simplest first."""
    most = bench.piece.most
    if most is None and bounds.high.isfinite().all():
        high = float(bounds.high.max())  # the distance counts from the first spike
        rounds_down = Comparison.of(bench.piece.ends[0].value).fires_at_threshold
        most = int(high) + 1 if rounds_down else math.ceil(high)
    threshold = fit.neuron.listing(len(fit.bias)).threshold
    lowest = (bounds.low / bench.piece.gain, _level_of_floor(bench))
    for floor in (None, *((level + threshold).round(decimals=6) for level in lowest)):
        neuron = with_bounds(fit.neuron, most, floor)
        if neuron and not any(neuron.faults(fit.bias.shape, fit.bias.shape)):
            yield replace(fit, neuron=neuron)


def charges_alike(bench: Bench, fit: Fit, bounds: Bounds) -> bool:
    """A clipped input fires much as a floor does, but leaves another voltage."""
    trial, gain = bench.trial(None), bench.piece.gain
    ours = (fit.run(trial).voltage - fit.neuron.firing_level) * gain
    error = ours.clamp(bounds.low, bounds.high) / gain - trial.run.levels[fit.lead :]
    is_off = (error * trial.weights)[max(0, bench.piece.first - fit.lead) :].abs() > 1e-3
    return float(is_off.any(dim=0).float().mean()) <= TRAINS_THAT_MAY_DIFFER


def _level_of_floor(bench: Bench) -> Tensor:
    """A floor lifts the next step's level in proportion to how far below it the voltage fell."""
    levels, lifts = [], []
    for depth in (_FAR, 2 * _FAR):
        free, clipped = (_pulsed(bench, -depth, x, then=4 * _FAR) for x in (False, True))
        levels.append(free[0])
        lifts.append(clipped[-1] - free[-1])
    return levels[0] - lifts[0] * (levels[1] - levels[0]) / (lifts[1] - lifts[0])


def _pulsed(bench: Bench, size: float, clipped: bool, then: float = 0.0) -> Tensor:
    """The levels on the step of a pulse, and on the next, which brings `then`."""
    piece = bench.piece
    number, inlet = min(
        enumerate(piece.inlets), key=lambda pair: (not bench.gains[pair[0]].all(), pair[1].first)
    )
    step, unit = (
        max(piece.first, inlet.first),
        (bench.unit / bench.gains[number]).nan_to_num(0, 0, 0),
    )
    changes = unit.new_zeros(len(piece.inlets), piece.steps, 1, len(unit))
    changes[number, step], changes[number, step + 1 : step + 2] = size * unit, then * unit
    silent = torch.zeros_like(changes[0]).bool()
    return bench.drive(changes, None if clipped else silent).levels[step : step + 2, 0]
