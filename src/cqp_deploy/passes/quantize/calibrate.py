"""Choose each layer's scale: as fine as the weights allow, and as large as the ranges allow."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from torch import Tensor

from cqp_deploy.data.dataset import Split
from cqp_deploy.ir.connections import INPUT, Connection
from cqp_deploy.ir.graph import aligned, outgoing
from cqp_deploy.ir.network import Layer, Network
from cqp_deploy.ir.neurons.base import Peaks
from cqp_deploy.ir.numbers import (
    HEADROOM,
    WEIGHT,
    WEIGHT_EXPONENT,
    WHOLE_EXPONENT,
    NumberFormat,
    exponent_for,
)
from cqp_deploy.ir.pooling_layers import scales_values
from cqp_deploy.ir.surgery import grid_of
from cqp_deploy.ir.topology import Dialect
from cqp_deploy.passes.care import USUAL_CARE, Care
from cqp_deploy.passes.quantize.bounds import bounded_limits
from cqp_deploy.passes.quantize.ranges import Ranges, largest_scale, measure_ranges

_AMPLE_LEVELS = 2048  # Lava rounds each sum down, so values need more levels than weights do
LARGEST_MESSAGE = 2**14  # half of a 16-bit message
_INPUT_LEVELS = 256
_FEWEST_LEVELS = 16
_LEAST_PEAK_WEIGHT = 64
_CLIP_CHOICES = [2 ** (-step / 4) for step in range(32)]

_Weighed = list[tuple[Tensor, Tensor]]
"""Weights, each with how much an error in it matters."""


@dataclass(frozen=True)
class LayerFormat:
    """`scale` is the weight that stands for 1.0, and so the threshold of a layer that fires.

    The ranges allow a scale up to `limit`. With `exact_bias`, a bias that comes through a synapse
    gets a second one if 8 bits cannot hold it. `lost` is added to it, in units of the scale.
    """

    scale: float
    exponents: tuple[int, ...]  # one for each connection
    limit: float = math.inf
    exact_bias: bool = False
    lost: float = 0.0
    levels: float = 1.0  # the message that stands for 1.0 in what it sends
    threshold_shift: int = 0  # decides whether a voltage that equals the threshold is a spike
    peaks: Peaks = field(default_factory=Peaks)  # with the headroom that was asked for


@dataclass(frozen=True)
class Formats:
    """`exponents` are those that the scales were chosen for."""

    input_levels: float | None
    layers: tuple[LayerFormat, ...]
    dialect: Dialect
    exponents: NumberFormat = WHOLE_EXPONENT
    largest_input: float = 1.0

    def levels_of(self, connection: Connection) -> float:
        """The message that stands for 1.0 on the way into a connection."""
        if connection.source == INPUT:
            return self.input_levels or 1.0
        return self.layers[connection.source].levels if connection.role == "input" else 1.0


def calibrate(
    network: Network,
    split: Split,
    dialect: Dialect,
    tight: bool = False,
    rounding_proof: bool = True,
    care: Care = USUAL_CARE,
) -> Formats:
    """`network` must be adapted, so that every threshold is 1.

    A layer that came with integers keeps them, rounding-proof or not. Graded layers cannot be:
    only a negative exponent keeps their values from growing with each layer.
    """
    if network.is_stand_in:
        return _given_formats(network.layers, dialect)
    ranges, layers = measure_ranges(network, split, dialect, tight), aligned(network.layers)
    peaks = [each.times(care.headroom / HEADROOM) for each in ranges.peaks]
    limits = [largest_scale(network, n, each, dialect) for n, each in enumerate(peaks)]
    if network.stream and care.keep.isdisjoint(("weights", "input")):
        limits = bounded_limits(network, limits, ranges, dialect)
    limits = _with_room_for_readers(layers, limits, peaks)
    whole = rounding_proof and not scales_values(layers)
    exponents = WHOLE_EXPONENT if whole else WEIGHT_EXPONENT
    formats = Formats(None, (), dialect, exponents, ranges.largest_input or 1.0)
    finest = "input" in care.keep and network.coding.encoding != "rate"
    if finest or not ranges.binary_input:
        levels = _input_levels(layers, ranges, limits, formats, finest)
        formats = replace(formats, input_levels=levels)
    for layer, limit, reached in zip(layers, limits, peaks, strict=True):
        choose = _format_for_values if layer.sends == "value" else _layer_format
        chosen = replace(choose(layer, limit, ranges, formats), peaks=reached)
        if layer is layers[-1] and network.readout.source == "voltage after reset":
            chosen = replace(chosen, threshold_shift=0)  # the decoding takes the threshold off
        formats = replace(formats, layers=(*formats.layers, chosen))
    return formats


def _given_formats(layers: Sequence[Layer], dialect: Dialect) -> Formats:
    """Where the neurons fix the scale, there is nothing to calibrate."""

    def of(layer: Layer) -> LayerFormat:
        scale, gain = layer.neuron.given_scale or 1.0, layer.neuron.sum_gain
        exponents = (
            0 if c.shared else exponent_for(gain * c.weight, WHOLE_EXPONENT) for c in layer.incoming
        )
        return LayerFormat(scale, tuple(exponents), levels=scale)

    return Formats(layers[0].neuron.given_scale, tuple(map(of, layers)), dialect)


def _input_levels(
    layers: list[Layer], ranges: Ranges, limits: list[float], formats: Formats, finest: bool
) -> float:
    """With `finest`, as many as leave the first weights six bits."""
    readers = sorted(outgoing(layers, INPUT), key=lambda reader: not reader[1].shared)
    (index, first), largest_input = readers[0], ranges.largest_input or 1.0
    chip_scale, weight = layers[index].chip_scale, float(first.weight.abs().max())
    if chip_scale and first.fixed and weight:
        return round(weight * chip_scale, 3)  # as lava-dl's host rounds an input block's current
    if finest and weight and not chip_scale:
        lowest = formats.exponents.low if formats.dialect.has_exponent(first) else 0
        room = weight * limits[index] / 2**lowest / _LEAST_PEAK_WEIGHT
        most = _power_of_two_below(min(room, LARGEST_MESSAGE / largest_input))
        return max(most, _input_levels(layers, ranges, limits, formats, finest=False))
    if chip_scale and float(np.float32(largest_input)).is_integer():
        return 1.0
    if first.shared and weight:
        return _levels_sharing_the_sum(layers[index], first, ranges, limits[index])
    lacks = not formats.dialect.has_exponent(first)
    levels, finest_limit = _INPUT_LEVELS / largest_input, limits[index] / 2**formats.exponents.low
    # Very large sums leave the weights few bits, even under the lowest exponent.
    is_crowded = weight * finest_limit / levels < _LEAST_PEAK_WEIGHT
    is_tight = formats.exponents is WHOLE_EXPONENT or layers[index].sends == "value" or is_crowded
    if is_tight and weight and not (chip_scale or lacks):
        return _levels_sharing_the_sum(layers[index], first, ranges, finest_limit)
    if lacks:  # so input levels and weight bits share the sum's range
        levels = min(
            levels, max(limits[index] * weight / WEIGHT.high, _FEWEST_LEVELS / largest_input)
        )
    # A power of two, so that inputs such as 1 and 1/16 arrive unrounded.
    return 2.0 ** math.floor(math.log2(levels) + 1e-6)


def _levels_sharing_the_sum(layer: Layer, first: Connection, ranges: Ranges, limit: float) -> float:
    """More levels leave fewer bits for the weights. Take those with the least error in the sums."""
    frames, peak = ranges.example_frames, float(first.weight.abs().max())
    exact = first.pattern.apply(first.weight, frames)

    def error(levels: float) -> float:
        scale = min(limit, levels * WEIGHT.high / peak)
        gain = (_power_of_two_below(scale) if layer.sends == "value" else scale) / levels
        weight = WEIGHT.nearest(first.weight * gain) / gain
        sums = first.pattern.apply(weight, (frames * levels).round() / levels)
        return float((sums - exact).square().sum())

    finest = math.floor(4 * math.log2(_INPUT_LEVELS / (ranges.largest_input or 1.0)))
    return min((2 ** (quarters / 4) for quarters in range(finest - 32, finest + 1)), key=error)


def _layer_format(layer: Layer, limit: float, ranges: Ranges, formats: Formats) -> LayerFormat:
    weights = [c.weight / formats.levels_of(c) for c in layer.incoming]
    lacking = [not formats.dialect.has_exponent(c) for c in layer.incoming]
    graded = [formats.levels_of(c) != 1 for c in layer.incoming]
    if layer.chip_scale and not any(np.logical_and(lacking, graded)):
        whole = zip(weights, lacking, strict=True)
        scale = layer.chip_scale
        return LayerFormat(
            scale, tuple(0 if lacks else exponent_for(w * scale) for w, lacks in whole), limit
        )
    weighed = list(zip(weights, _importance(layer, ranges, formats), strict=True))
    # The scale is set by the weights that have no exponent to adapt with, or else by the first.
    leading = [pair for pair, lacks in zip(weighed, lacking, strict=True) if lacks] or weighed[:1]
    peak = max(float(weight.abs().max()) for weight, _ in leading) or 1.0
    gains = (WEIGHT.high / (peak * clip) for clip in _CLIP_CHOICES)
    gain = min(gains, key=lambda gain: _error(leading, gain))
    allowed = formats.exponents
    exponent = (
        0 if any(lacking) else _nearest_exponent(allowed, math.floor(math.log2(limit / gain)))
    )
    top = min(gain * 2**exponent, limit)
    candidates = thresholds_below(top, layer.sends == "spike")
    if (parts := grid_of(weights[0])) and parts <= top:
        candidates.append(parts * _power_of_two_below(top / parts))
    scale = min(candidates, key=lambda scale: _error(leading, scale / 2**exponent))
    exponents = (
        exponent
        if any(pair is leader for leader in leading)
        else _best_exponent(pair, scale, allowed)
        for pair in weighed
    )
    shift = _threshold_shift(layer, scale, any(graded)) if parts else 0
    return LayerFormat(scale, tuple(exponents), limit, threshold_shift=shift)


def _threshold_shift(layer: Layer, scale: float, has_graded_input: bool) -> int:
    """For weights on a grid. The chip fires only above its threshold.

    A membrane that the chip keeps in u leaks by 1/4096 a step, even if the original's does not. But
    then its voltages are on the grid too, and a threshold halfway between two of them is safe.
    """
    fires_on_ties, listing = bool((layer.neuron.firing_level < 1).all()), layer.listing
    leaks_on_chip_only = layer.neuron.kept_current == 1 and (listing.membrane_decay == 1).all()
    if leaks_on_chip_only and not (has_graded_input or layer.neuron.current_based):
        added = (*(c.weight for c in layer.incoming), layer.bias, listing.drive)
        grids = [grid_of(values) for values in (*added, layer.neuron.head_start) if values.any()]
        if all(grids) and (half := int(scale / math.lcm(*filter(None, grids)) / 2)):
            return -half if fires_on_ties else half
    return -fires_on_ties


def _format_for_values(layer: Layer, limit: float, ranges: Ranges, formats: Formats) -> LayerFormat:
    """The scale is a power of two, so that wiring between such layers is exact."""
    weights = [c.weight / formats.levels_of(c) for c in layer.incoming]
    widest = (1 if c.shared else 2**WEIGHT_EXPONENT.high for c in layer.incoming)
    unclipped = (
        WEIGHT.high * factor / (float(weight.abs().max()) or 1e-30)
        for weight, factor in zip(weights, widest, strict=True)
    )
    scale = layer.chip_scale or _power_of_two_below(min(limit, *unclipped))
    exponents = (
        0 if c.shared else exponent_for(weight * scale)
        for c, weight in zip(layer.incoming, weights, strict=True)
    )
    return LayerFormat(
        scale, tuple(exponents), limit, levels=1.0 if layer.neuron.sends_counts else scale
    )


def _importance(layer: Layer, ranges: Ranges, formats: Formats) -> list[Tensor]:
    """Errors on busy inputs matter most, but an input that calibration never saw still counts."""
    found: list[Tensor] = []
    for connection in layer.incoming:
        if connection.role == "recurrent":
            found.append(found[0].mean() / formats.levels_of(layer.incoming[0]) ** 2)
            continue
        power = ranges.power[connection.source]
        load = connection.pattern.load(power + 0.05 * power.mean() + 1e-12)
        found.append(load * formats.levels_of(connection) ** 2)
    return found


def _best_exponent(weighed: tuple[Tensor, Tensor], scale: float, allowed: NumberFormat) -> int:
    widest = exponent_for(weighed[0] * scale)
    finer = {_nearest_exponent(allowed, widest - step) for step in range(4)}
    return min(sorted(finer), key=lambda exponent: _error([weighed], scale / 2**exponent))


def _nearest_exponent(allowed: NumberFormat, exponent: int) -> int:
    return max(allowed.low, min(allowed.high, exponent))


def thresholds_below(scale: float, whole: bool) -> list[float]:
    """Numbers of seven significant bits: a reset synapse must be able to hold the threshold."""
    scale = max(scale, 1.0) if whole else scale
    power = 2.0 ** math.floor(math.log2(scale))
    unit = max(power / 64, 1.0) if whole else power / 64
    top = math.floor(scale / unit)
    return [count * unit for count in range(top, max(top - 8, 0), -1)] + [power]


def _error(weighed: _Weighed, gain: float) -> float:
    def rounded(weight: Tensor) -> Tensor:
        """As `WEIGHT.nearest`, in place: a layer's scale takes forty such trials."""
        steps = (weight * gain).div_(WEIGHT.step).round_()
        return steps.mul_(WEIGHT.step).clamp_(WEIGHT.low, WEIGHT.high).div_(gain)

    return sum(
        float(rounded(w).sub_(w).square_().mul_(importance).sum()) for w, importance in weighed
    )


def _with_room_for_readers(
    layers: Sequence[Layer], limits: Sequence[float], peaks: Sequence[Peaks]
) -> list[float]:
    """The larger a layer's values, the smaller the weights that read them. So work from the last."""
    found = list(limits)
    for index, layer in reversed(list(enumerate(layers))):
        if layer.sends == "value" and not (layer.neuron.sends_counts or layer.chip_scale):
            peak = largest_value(layer, peaks[index])
            caps = (_cap(c, found[target], peak) for target, c in outgoing(layers, index))
            found[index] = _power_of_two_below(min([found[index], *caps]))
    return found


def largest_value(layer: Layer, peaks: Peaks) -> float:
    return max(peaks.voltage if layer.neuron.is_signed else peaks.positive_voltage, 1e-3)


def _power_of_two_below(value: float) -> float:
    return 2.0 ** math.floor(math.log2(value) + 1e-9)


def _cap(reader: Connection, limit: float, peak: float) -> float:
    weight = float(reader.weight.abs().max()) or 1.0
    # The source's scale, times the largest mantissa that this leaves the reader.
    room = limit * weight * (1 if reader.shared else 2**-WEIGHT_EXPONENT.low)
    if reader.fixed and math.log2(weight).is_integer():
        cap = room / WEIGHT.step
    else:  # where both cannot have enough bits, they share the loss
        cap = max(room / WEIGHT.high, math.sqrt(room / WEIGHT.high * _AMPLE_LEVELS / peak))
    return min(cap, LARGEST_MESSAGE / peak) if reader.shared else cap
