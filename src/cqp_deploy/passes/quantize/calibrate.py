"""Choose each layer's scale: as fine as the weights allow, and as large as the ranges allow."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import linear

from cqp_deploy.data.dataset import Split
from cqp_deploy.ir.chip import (
    ACCUMULATOR,
    BIAS,
    BIAS_EXPONENT,
    STATE_LIMIT,
    STATE_UNIT,
    THRESHOLD,
    WEIGHT,
    WEIGHT_EXPONENT,
)
from cqp_deploy.ir.network import Layer, Network
from cqp_deploy.ir.topology import extra_roles
from cqp_deploy.simulation.recording import LayerRecording
from cqp_deploy.simulation.scoring import recordings

CALIBRATION_SAMPLES = 2000
FLUSH_STRENGTH = 2**14  # half the accumulator, so that other inhibition still has room
NETX_BIAS_EXPONENT = 6

_HEADROOM = 2.0  # for samples, and for tuned weights, that calibration has not seen
_INPUT_LEVELS = 256
_FEWEST_NETX_LEVELS = 16
_CLIP_CHOICES = [2 ** (-step / 4) for step in range(32)]


@dataclass(frozen=True)
class LayerFormat:
    """`scale` is the weight that stands for 1.0, and so the threshold of a layer that fires."""

    scale: float
    exponent: int
    recurrent_exponent: int


@dataclass(frozen=True)
class Formats:
    """With `netx`, all weight exponents are 0 and the bias exponent is 6, as lava-dl fixes them."""

    input_levels: float | None
    layers: tuple[LayerFormat, ...]
    netx: bool


@dataclass
class _Peaks:
    """The largest values seen in one layer, and the mean square of each of its inputs."""

    input_power: Tensor
    accumulated: float = 0.0
    current: float = 0.0
    voltage: float = 0.0
    positive_voltage: float = 0.0


def calibrate(network: Network, split: Split, netx: bool = False) -> Formats:
    """`network` must be adapted, so that every threshold is 1."""
    peaks = [_Peaks(torch.zeros(layer.weight.shape[1])) for layer in network.layers]
    largest_input, binary = 0.0, network.coding.encoding != "direct"
    for recording in recordings(network, split.select(slice(CALIBRATION_SAMPLES))):
        signal = recording.frames
        largest_input = max(largest_input, float(signal.abs().max()))
        binary = binary and bool(((signal == 0) | (signal == 1)).all())
        for layer, recorded, seen in zip(network.layers, recording.layers, peaks, strict=True):
            _observe(layer, signal, recorded, seen)
            signal = recorded.spikes
    limits = [_largest_scale(*pair, netx) for pair in zip(network.layers, peaks, strict=True)]
    levels = None if binary else _input_levels(network.layers[0], largest_input, limits[0], netx)
    layers = tuple(
        _layer_format(layer, seen.input_power, limit, (levels or 1.0) if index == 0 else 1.0, netx)
        for index, (layer, seen, limit) in enumerate(
            zip(network.layers, peaks, limits, strict=True)
        )
    )
    return Formats(levels, layers, netx)


def exponent_for(values: Tensor) -> int:
    """The smallest weight exponent under which none of `values`, already scaled, is clipped."""
    needed = max(float(values.max()) / WEIGHT.high, float(values.min()) / WEIGHT.low, 1e-9)
    return _allowed(math.ceil(math.log2(needed) - 1e-6))


def _observe(layer: Layer, signal: Tensor, recorded: LayerRecording, peaks: _Peaks) -> None:
    accumulated = linear(signal, layer.weight, layer.bias).expand_as(recorded.voltage).clone()
    if layer.recurrent is not None:
        accumulated[1:] += linear(recorded.spikes[:-1], layer.recurrent)
    current = accumulated.clone()
    for step in range(1, len(current) if layer.neurons.current_based else 0):
        current[step] += layer.neurons.synaptic_decay * current[step - 1]
    peaks.input_power += signal.square().mean(dim=(0, 1))
    peaks.accumulated = max(peaks.accumulated, float(accumulated.abs().max()))
    peaks.current = max(peaks.current, float(current.abs().max()))
    peaks.voltage = max(peaks.voltage, float(recorded.voltage.abs().max()))
    peaks.positive_voltage = max(peaks.positive_voltage, float(recorded.voltage.max()))


def _largest_scale(layer: Layer, peaks: _Peaks, netx: bool) -> float:
    """The scale at which the first of the chip's ranges would be full."""
    state_range = STATE_LIMIT / STATE_UNIT
    bias_range = BIAS.high * 2 ** (NETX_BIAS_EXPONENT if netx else BIAS_EXPONENT.high) / STATE_UNIT
    needs = [
        _HEADROOM * peaks.accumulated / ACCUMULATOR.high,
        _HEADROOM * max(peaks.current, peaks.voltage) / state_range,
        1.25 * float((layer.bias.abs() + layer.neurons.drive.abs()).max()) / bias_range,
        _HEADROOM / THRESHOLD.high if layer.neurons.fires else 1e-30,
    ]
    if "flush" in extra_roles(layer):
        needs.append(
            _HEADROOM * max(peaks.positive_voltage, peaks.accumulated + 1) / FLUSH_STRENGTH
        )
    return 1 / max(needs)


def _input_levels(first: Layer, largest_input: float, largest_scale: float, netx: bool) -> float:
    """A power of two, so that inputs such as 1 and 1/16 arrive unrounded."""
    largest_input = largest_input or 1.0
    levels = _INPUT_LEVELS / largest_input
    if first.chip_scale and float(np.float32(largest_input)).is_integer():
        return 1.0
    if netx:  # no exponent can scale the sum down, so input levels and weight bits share its range
        room = largest_scale * float(first.weight.abs().max()) / WEIGHT.high
        levels = min(levels, max(room, _FEWEST_NETX_LEVELS / largest_input))
    return 2.0 ** math.floor(math.log2(levels) + 1e-6)


def _layer_format(
    layer: Layer, input_power: Tensor, largest_scale: float, levels: float, netx: bool
) -> LayerFormat:
    weight = layer.weight / levels
    recurrent = torch.zeros(1, 1) if layer.recurrent is None else layer.recurrent
    if layer.chip_scale and (levels == 1 or not netx):
        exponents = (0 if netx else exponent_for(w * layer.chip_scale) for w in (weight, recurrent))
        return LayerFormat(layer.chip_scale, *exponents)
    # Errors on busy inputs matter most, but an input that calibration never saw still counts.
    power = input_power + 0.05 * input_power.mean() + 1e-12
    if netx and layer.recurrent is not None:
        weight = torch.cat([weight, recurrent], dim=1)
        power = torch.cat([power * levels**2, power.mean().expand(layer.size)])
    peak = float(weight.abs().max()) or 1.0
    gain = min(
        (WEIGHT.high / (peak * clip) for clip in _CLIP_CHOICES),
        key=lambda g: _error(weight, g, power),
    )
    exponent = 0 if netx else _allowed(math.floor(math.log2(largest_scale / gain)))
    candidates = _thresholds_below(min(gain * 2**exponent, largest_scale), layer.neurons.fires)
    scale = min(candidates, key=lambda scale: _error(weight, scale / 2**exponent, power))
    widest = exponent_for(recurrent * scale)
    finer = {_allowed(widest - step) for step in range(4)}
    best = min(sorted(finer), key=lambda e: _error(recurrent, scale / 2**e, torch.ones(1)))
    return LayerFormat(scale, exponent, 0 if netx else best)


def _thresholds_below(scale: float, whole: bool) -> list[float]:
    """Numbers of seven significant bits: a reset synapse must be able to hold the threshold."""
    scale = max(scale, 1.0) if whole else scale
    power = 2.0 ** math.floor(math.log2(scale))
    unit = max(power / 64, 1.0) if whole else power / 64
    top = math.floor(scale / unit)
    return [count * unit for count in range(top, max(top - 8, 0), -1)] + [power]


def _error(weights: Tensor, gain: float, power: Tensor) -> float:
    return float(((WEIGHT.nearest(weights * gain) / gain - weights).square() * power).sum())


def _allowed(exponent: int) -> int:
    return max(WEIGHT_EXPONENT.low, min(WEIGHT_EXPONENT.high, exponent))
