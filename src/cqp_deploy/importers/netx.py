"""lava-dl's netx files. Their integers are kept, as multiples of one over the threshold."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from cqp_deploy.importers.imported import Imported
from cqp_deploy.importers.parts import convolved, refuse_problems, unsupported, window_of
from cqp_deploy.ir.builder import GraphBuilder
from cqp_deploy.ir.connections import Delay
from cqp_deploy.ir.geometry import Shape
from cqp_deploy.ir.input_coding import DELTA_UNIT
from cqp_deploy.ir.neurons.graded import Sigma, SigmaDelta
from cqp_deploy.ir.neurons.lif import Lif
from cqp_deploy.ir.numbers import DECAY_UNITY, THRESHOLD, WEIGHT
from cqp_deploy.ir.readout import Readout
from cqp_deploy.ir.signals import Signal, broadcast
from cqp_deploy.support.errors import InputError
from cqp_deploy.support.hdf5 import Tree
from cqp_deploy.support.limits import MAX_STEPS
from cqp_deploy.support.notes import Note

_READOUT_SCALE = 64
_KINDS = ("input", "dense", "dense_rec", "conv", "pool", "flatten")
_NO_NEURONS = {"iDecay": DECAY_UNITY, "vDecay": DECAY_UNITY, "vThMant": THRESHOLD.high}
_USUAL_INPUT_WEIGHT = 64
_GENN_READOUT = 2**16  # the threshold that ml_genn_netx gives to neurons that must not fire
_LARGEST_NORM_EXPONENT = 3  # SLAYER's default. It clamps there, but exports the unclamped value
_MESSAGE_BITS = 16
# They repeat the shape of the weights, or served only in training.
_REDUNDANT = ("shape", "inFeatures", "outFeatures", "inChannels", "outChannels", "kernelSize")
_FOR_TRAINING = ("scaleRho", "tauRho", "theta")


def import_netx(file: Tree) -> Imported:
    layers = file.group("layer")
    if stray := [key for key in layers or ("0",) if not key.isdecimal() or key not in layers]:
        raise layers.fault(stray[0], "is not a numbered block")
    numbers = sorted(map(int, layers))
    if gaps := [n + 1 for n in numbers[:-1] if n + 1 not in numbers]:
        raise layers.fault(str(gaps[0]), "is missing")
    blocks = {f"layer/{key}": layers.group(key) for key in sorted(layers, key=int)}
    for block in blocks.values():
        block.dismiss(*_REDUNDANT)
        block.group("neuron", optional=True).dismiss(*_FOR_TRAINING)
    simulation = file.group("simulation", optional=True)
    simulation.dismiss("Ts")  # the decays are by step, however long that is
    steps = simulation.numbers("tSample", 0).max()
    doubts = [doubt for name, block in blocks.items() for doubt in _doubts(name, block)]
    refuse_problems({name: _problem(block) for name, block in blocks.items()})
    graph, signal = GraphBuilder(), Signal.input(_input_shape(blocks))
    if any(map(_is_sigma_delta, blocks.values())):
        return replace(_import_sigma_delta(graph, signal, blocks), doubts=doubts)
    for name, block in blocks.items():
        if "neuron" in block or _has_weights(block):
            signal = _add_layer(graph, signal, name, block, name == next(reversed(blocks)))
    first = next(iter(blocks.values()))
    recorded = int(steps) if 1 <= steps <= MAX_STEPS else None
    takes_spikes = not (first.text("type") == "input" and "neuron" in first)
    found = graph.finish(signal)
    return Imported(found, graph.notes, recorded, takes_spikes=takes_spikes, doubts=doubts)


def _doubts(name: str, block: Tree) -> Iterator[Note]:
    """Only looks: a field that nothing else reads must stay unused."""

    def seen(group: Tree, key: str) -> NDArray[Any]:
        values = np.asarray(group.peek(key))
        return values if values.dtype.kind in "fi" else np.zeros(1)

    for key in ("weight", "weight_rec"):
        if (cut := np.abs(np.modf(seen(block, key))[0]) > 0.01).any():
            yield Note("weights_cut", name=f"{name}/{key}", share=float(cut.mean()))
    exponent = seen(block.group("neuron", optional=True), "weight_exp")
    if (np.abs(exponent) > _LARGEST_NORM_EXPONENT).any():
        yield Note("weight_exp_clamped", name=name, most=_LARGEST_NORM_EXPONENT)


def _problem(block: Tree) -> str | None:
    kind, neuron = block.text("type"), block.group("neuron", optional=True)
    if kind not in _KINDS:
        return kind
    if neuron and neuron.text("type") not in ("CUBA", "LOIHI", "SDNN"):
        return f"{neuron.text('type')} neurons"
    if isinstance(block.peek("weight"), Tree):
        return "complex weights"
    if _is_sigma_delta(block):
        is_narrow = (neuron.numbers("messageBits", _MESSAGE_BITS) < _MESSAGE_BITS).any()
        return f"messageBits below {_MESSAGE_BITS}" if is_narrow else None
    for key in ("gradedSpike", "messageBits"):
        if neuron.numbers(key, 0).any():
            return f"CUBA neurons with graded spikes, by {key}"
    if (neuron.numbers("refDelay", 1) > 1).any():
        return "refractory neurons, by refDelay"
    if kind == "input" and block.numbers("delay", 0).any():
        return "a delay in an input block"
    # SLAYER delays what each neuron sends on, and lava-dl's netx what it gets. Feedback tells them apart.
    if kind == "dense_rec" and (delay := block.numbers("delay", 0)).ndim == 1 and np.ptp(delay):
        return "a delay for each of its recurrent neurons"
    return None


def _has_weights(block: Tree) -> bool:
    return block.text("type") not in ("input", "flatten")


def _input_shape(blocks: dict[str, Tree]) -> Shape:
    name, first = next(iter(blocks.items()))
    first_weighted = next(filter(_has_weights, blocks.values()), first)
    if "neuron" not in first or first is first_weighted or _is_sigma_delta(first):
        if first_weighted.text("type").startswith("dense"):
            return (_matrix_of(first_weighted, "weight").shape[1],)
        if first.text("type") != "input":
            raise InputError(
                f"'{name}' is a convolution, and the file has no input block to give its input's size.",
                "Export it again with a slayer Input block in front.",
            )
    return _shape_of(first)


def _add_layer(
    graph: GraphBuilder, signal: Signal, name: str, block: Tree, is_last: bool
) -> Signal:
    neuron, shape = block.group("neuron", optional=True), _shape_of(block)
    synaptic, membrane, threshold = (
        _by_neuron(_whole(neuron, key, None if neuron else usual), shape, name)
        for key, usual in _NO_NEURONS.items()
    )
    if (synaptic == 0).any() or (membrane == DECAY_UNITY).any():
        graph.notes.append(Note("decay_outside_12_bits", name=name))
    is_genn_readout = is_last and (threshold == _GENN_READOUT).all()
    fires = bool(threshold.min() < THRESHOLD.high and not is_genn_readout)
    scale = max(int(threshold.max()), 1) if fires else _READOUT_SCALE
    signal = _weighted(signal, name, block).reshaped(name, shape)
    signal = _delayed(signal, name, block, "delay", graph.notes)
    if block.text("type") == "dense_rec":
        feedback = Signal.feedback(shape).linear(name, _matrix_of(block, "weight_rec"))
        signal = signal.add(name, _delayed(feedback, name, block, "delay_rec", graph.notes))
    gain, bias = _gain_and_bias(name, block, graph.notes)
    signal = signal.scale(name, gain / scale)
    if block.text("type") == "input":  # its bias is part of the current, and not the chip's bias
        signal, bias = signal.scale(name, torch.ones(1), bias / scale), 0 * bias
    neurons = Lif.of(
        signal.size,
        synaptic_decay=1 - synaptic / DECAY_UNITY,
        membrane_decay=1 - membrane / DECAY_UNITY,
        threshold=threshold / scale if fires else 1.0,
        drive=bias / scale,
        reset="zero",
        fires=fires,
    )
    # The weights keep their integers if the threshold and the bias can take the gain instead.
    moved = torch.cat([torch.tensor([scale]), bias]) / gain[0]
    if (gain != gain[0]).any() or (moved % 1).any() or moved[0] > THRESHOLD.high:
        return graph.neurons(name, signal, neurons)
    chip_scale = _chip_scale(name, block, int(moved[0]), graph.notes)
    return graph.neurons(name, signal, neurons, chip_scale)


def _gain_and_bias(name: str, block: Tree, notes: list[Note]) -> tuple[Tensor, Tensor]:
    """For each neuron, the power of two that multiplies its weights, and its bias.

    SLAYER's batch norm divides weights and bias by 2^weight_exp. slayerPytorch multiplies
    the weights by 2^wgtExp.
    """
    neuron, shape, most = block.group("neuron", optional=True), _shape_of(block), 8
    down, up = (_by_neuron(_whole(neuron, key, 0), shape, name) for key in ("weight_exp", "wgtExp"))
    if up.abs().max() > most:
        raise neuron.fault("wgtExp", f"is outside the chip's -{most} to {most}")
    for key, exponent in (("weight_exp", down), ("wgtExp", up)):
        notes += [Note("netx_exponent", name=name, key=key)] if exponent.any() else []
    down = down.clamp(-_LARGEST_NORM_EXPONENT, _LARGEST_NORM_EXPONENT)
    return 2 ** (up - down), _by_neuron(_whole(block, "bias", 0), shape, name) / 2**down


def _delayed(signal: Signal, name: str, block: Tree, key: str, notes: list[Note]) -> Signal:
    steps = _whole(block, key, 0)
    if not steps.any():
        return signal
    if steps.min() < 0 or steps.max() > MAX_STEPS:
        raise block.fault(key, f"is not 0 to {MAX_STEPS} steps")
    (term,) = signal.terms
    if steps.ndim == 2 and steps.shape[1] not in (1, term.pattern.sources):
        raise block.fault(key, "does not have the shape of the weights")
    if steps.ndim == 2 and (steps == steps[:, :1]).all():
        steps = steps[:, 0]
    elif steps.ndim == 2 and (steps == steps[:1]).all():
        return replace(signal, terms=(replace(term, delay=Delay.of(steps[0])),))
    elif steps.ndim == 2:
        raise unsupported({name: f"a {key} for each synapse"}, "Give each neuron one delay.")
    elif steps.numel() == term.pattern.sources != signal.size:
        return replace(signal, terms=(replace(term, delay=Delay.of(steps)),))
    if key == "delay" and block.numbers("bias", 0).any():
        notes.append(Note("delays_and_bias", name=name))
    return signal.delay(name, steps)


def _chip_scale(name: str, block: Tree, scale: int, notes: list[Note]) -> float:
    kind = block.text("type")
    if kind == "input":
        return float(scale)
    keys = ("weight", "weight_rec") if kind == "dense_rec" else ("weight",)
    weights = torch.cat([_whole(block, key).flatten() for key in keys])
    if WEIGHT.holds(weights.int()):
        return float(scale)
    if weights.abs().max() > WEIGHT.high // 2:
        notes.append(Note("weights_over_8_bits", name=name))
    elif not kind.startswith("dense"):  # a kernel has no exponent that could halve even weights
        notes.append(Note("odd_weights_doubled", name=name))
        return 2.0 * scale
    return float(scale)


def _import_sigma_delta(graph: GraphBuilder, signal: Signal, blocks: dict[str, Tree]) -> Imported:
    """As the ReLU network that it stands for. The input's Delta runs on the host, as in Intel's examples."""
    first, inputs = next(iter(blocks.values())), signal.size
    with_weights = {name: block for name, block in blocks.items() if _has_weights(block)}
    last = next(reversed(with_weights), None)
    refuse_problems({n: _sigma_delta_problem(b, n == last) for n, b in with_weights.items()})
    neurons, unit = [], torch.tensor(1 / DELTA_UNIT)
    for name, block in with_weights.items():
        neuron, shape = block.group("neuron"), _shape_of(block)
        gains, biases = _gain_and_bias(name, block, graph.notes)
        signal = _weighted(signal, name, block).reshaped(name, shape)
        signal = signal.scale(name, gains * unit, biases * unit)
        if (gains != 1).any() or not WEIGHT.holds(_whole(block, "weight").int()):
            graph.notes.append(Note("weights_may_be_rounded", name=name))
        if "sigma_output" not in neuron:
            signal = graph.relu(name, signal)
            neurons.append(SigmaDelta(max(0, int(_whole(neuron, "vThMant").max()))))
    as_relu, sums = graph.finish(signal), Sigma.of(signal.size, reset="none")
    layers = tuple(
        replace(layer, chip_scale=float(DELTA_UNIT), neuron=neuron)
        for layer, neuron in zip(as_relu, [*neurons, sums], strict=True)
    )
    gain, bias, threshold = DELTA_UNIT, 0, 0
    if first.text("type") == "input" and _is_sigma_delta(first):
        gain, bias = _only(first, "weight", gain), _only(first, "bias", 0)
        threshold = max(0, _only(first.group("neuron"), "vThMant"))
        first.group("neuron").dismiss("activation")  # an input block runs only the Delta
    if not gain:
        raise first.fault("weight", "is 0")
    scaling = torch.full((inputs,), -bias / gain), torch.full((inputs,), gain / DELTA_UNIT)
    each_value = Readout(source="voltage", over_time="each", regression=True)
    return Imported(
        layers,
        [*graph.notes, Note("sigma_delta_netx")],
        scaling=None if (gain, bias) == (DELTA_UNIT, 0) else scaling,
        takes_spikes=True,
        readout=each_value if layers[-1].size == 1 else None,
        delta_threshold=threshold,
    )


def _only(block: Tree, key: str, default: int | None = None) -> int:
    if len(values := _whole(block, key, default).unique()) > 1:
        raise block.fault(key, "differs between the inputs, and lava-dl takes one value for all")
    return int(values)


def _is_sigma_delta(block: Tree) -> bool:
    return "neuron" in block and block.group("neuron").text("type") == "SDNN"


def _sigma_delta_problem(block: Tree, is_last: bool) -> str | None:
    if not _is_sigma_delta(block):
        return "other neurons in a sigma-delta network"
    neuron = block.group("neuron")
    if block.text("type") == "dense_rec" or block.numbers("delay", 0).any():
        return "sigma-delta neurons with feedback or delays"
    if "sigma_output" in neuron:
        neuron.dismiss("sigma_output", "activation", "vThMant")  # lava-dl builds a plain sum
        is_plain_sum = is_last and not block.numbers("bias", 0).any()
        return None if is_plain_sum else "a sum with a bias, or before the end"
    if "activation" in neuron and neuron.text("activation") != "relu":
        return f"the activation {neuron.text('activation')}"
    return "a threshold for each neuron" if len(_whole(neuron, "vThMant").unique()) > 1 else None


def _shape_of(block: Tree) -> Shape:
    sizes = block.sizes("shape")
    flat = block.text("type").startswith("dense") or len(sizes) == 1
    return (math.prod(sizes),) if flat else (1, *sizes)[-3:]


def _by_neuron(values: Tensor, shape: Shape, name: str) -> Tensor:
    in_lava_order = values.shape == shape[::-1] != shape[:1]
    return broadcast(values.permute(2, 1, 0) if in_lava_order else values, shape, name)


def _matrix_of(block: Tree, key: str) -> Tensor:
    weight, rows = _whole(block, key), math.prod(_shape_of(block))
    if weight.numel() % rows:
        raise block.fault(key, f"has no row for each of {rows} neurons")
    return weight.reshape(rows, -1)


def _weighted(signal: Signal, name: str, block: Tree) -> Signal:
    kind = block.text("type")
    if kind == "input":
        return signal.scale(name, _whole(block, "weight", _USUAL_INPUT_WEIGHT))
    if kind.startswith("dense"):
        return signal.linear(name, _matrix_of(block, "weight"))
    weight = _whole(block, "weight")
    stride, padding = block.numbers("stride", 1), block.numbers("padding", 0)
    dilation = block.numbers("dilation", 1)
    if kind == "conv":
        weight = weight[..., 0] if weight.shape[4:] == (1,) else weight
        groups = block.sizes("groups", 1)[0]
        return convolved(signal, name, weight, None, stride, padding, dilation, groups)
    # One kernel serves all channels. SLAYER pads an image that its windows do not fill.
    window = window_of(name, 2, block.numbers("kernelSize"), stride, padding, dilation)
    if weight.numel() != window.area or len(signal.shape) != 3:
        raise block.fault("weight", "is no pooling window of an image")
    channels = signal.shape[0]
    rows, columns = (-size % k for size, k in zip(signal.shape[1:], window.kernel, strict=True))
    if window.output(signal.shape) != _shape_of(block):
        signal = signal.pad(name, (0, 0), (rows, columns))
    kernel = weight.reshape(1, 1, *window.kernel).expand(channels, -1, -1, -1)
    return signal.conv(name, kernel, None, window, groups=channels)


def _whole(block: Tree, key: str, default: float | None = None) -> Tensor:
    """Cut to whole numbers, as lava-dl does when it loads them."""
    values = torch.from_numpy(block.numbers(key, default)).float().trunc()
    if not values.isfinite().all():
        raise block.fault(key, "holds infinite values")
    return values
