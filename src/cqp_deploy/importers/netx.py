"""lava-dl's netx files. Their integers are kept, as multiples of one over the threshold."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from cqp_deploy.importers.hdf5 import Tree
from cqp_deploy.importers.imported import Imported, unsupported
from cqp_deploy.importers.windows import convolved, window_of
from cqp_deploy.ir.builder import GraphBuilder
from cqp_deploy.ir.chip import DECAY_UNITY, THRESHOLD, WEIGHT
from cqp_deploy.ir.connections import Delay
from cqp_deploy.ir.geometry import Shape
from cqp_deploy.ir.neurons import Neurons
from cqp_deploy.ir.signals import Signal, broadcast
from cqp_deploy.support.errors import InputError
from cqp_deploy.support.limits import MAX_STEPS

_READOUT_SCALE = 64
_USUAL_INPUT_WEIGHT = 64
_KINDS = ("input", "dense", "dense_rec", "conv", "pool", "flatten")
_NO_NEURONS = {"iDecay": DECAY_UNITY, "vDecay": DECAY_UNITY, "vThMant": THRESHOLD.high}


def import_netx(file: Tree) -> Imported:
    layers = file.group("layer")
    if stray := [key for key in layers or ("0",) if not key.isdecimal() or key not in layers]:
        raise layers.fault(stray[0], "is not a numbered block")
    blocks = {f"layer/{key}": layers.group(key) for key in sorted(layers, key=int)}
    if problems := {
        name: problem for name, block in blocks.items() if (problem := _problem(block))
    }:
        raise unsupported(problems)
    graph, signal = GraphBuilder(), Signal.input(_input_shape(blocks))
    for name, block in blocks.items():
        if "neuron" in block or block.text("type") not in ("input", "flatten"):
            signal = _add_layer(graph, signal, name, block)
    first = next(iter(blocks.values()))
    steps = file.group("simulation", optional=True).numbers("tSample", 0).max()
    return Imported(
        graph.finish(signal),
        graph.notes,
        int(steps) if 1 <= steps <= MAX_STEPS else None,
        takes_spikes=not (first.text("type") == "input" and "neuron" in first),
    )


def _problem(block: Tree) -> str | None:
    kind, neuron = block.text("type"), block.group("neuron", optional=True)
    if kind not in _KINDS:
        return kind
    if neuron and neuron.text("type") not in ("CUBA", "LOIHI"):
        return f"{neuron.text('type')} neurons"
    if neuron.numbers("gradedSpike", 0).any() or (neuron.numbers("refDelay", 1) > 1).any():
        return "graded or refractory neurons"
    if kind in ("input", "dense_rec") and block.numbers("delay", 0).any():
        return f"delays in a block of type {kind}"
    return None


def _shape(block: Tree) -> Shape:
    sizes = block.sizes("shape")
    flat = block.text("type").startswith("dense") or len(sizes) == 1
    return (math.prod(sizes),) if flat else (1, *sizes)[-3:]


def _input_shape(blocks: dict[str, Tree]) -> Shape:
    name, first = next(iter(blocks.items()))
    weighted = next(
        (b for b in blocks.values() if b.text("type") not in ("input", "flatten")), first
    )
    if "neuron" not in first or first is weighted:
        if weighted.text("type").startswith("dense"):
            return (_matrix(weighted, "weight").shape[1],)
        if first.text("type") != "input":
            raise InputError(
                f"'{name}' is a convolution, and the file has no input block to give its input's size.",
                "Export it again with a slayer Input block in front.",
            )
    return _shape(first)


def _add_layer(graph: GraphBuilder, signal: Signal, name: str, block: Tree) -> Signal:
    neuron, shape = block.group("neuron", optional=True), _shape(block)
    synaptic, membrane, threshold = (
        _by_neuron(_whole(neuron, key, None if neuron else usual), shape, name)
        for key, usual in _NO_NEURONS.items()
    )
    if (synaptic == 0).any() or (membrane == DECAY_UNITY).any():
        graph.notes.append(
            f"'{name}' has a decay just outside the chip's 12 bits. It moves by 1/4096."
        )
    fires = bool(threshold.min() < THRESHOLD.high)
    scale = max(int(threshold.max()), 1) if fires else _READOUT_SCALE
    signal = _weighted(signal, name, block).reshaped(name, shape)
    signal = _delayed(signal, name, block, graph.notes).scale(
        name, torch.tensor(1 / scale, dtype=torch.float64)
    )
    bias = _by_neuron(_whole(block, "bias", 0), shape, name)
    if block.text("type") == "input":  # its bias is part of the current, and not the chip's bias
        signal, bias = signal.scale(name, torch.ones(1), bias / scale), 0 * bias
    neurons = Neurons.of(
        signal.size,
        synaptic_decay=1 - synaptic / DECAY_UNITY,
        membrane_decay=1 - membrane / DECAY_UNITY,
        threshold=threshold / scale if fires else 1.0,
        drive=bias / scale,
        reset="zero",
        fires=fires,
    )
    return graph.neurons(name, signal, neurons, _chip_scale(name, block, scale, graph.notes))


def _by_neuron(values: Tensor, shape: Shape, name: str) -> Tensor:
    in_lava_order = values.shape == shape[::-1] != shape[:1]
    return broadcast(values.permute(2, 1, 0) if in_lava_order else values, shape, name)


def _matrix(block: Tree, key: str) -> Tensor:
    weight, rows = _whole(block, key), math.prod(_shape(block))
    if weight.numel() % rows:
        raise block.fault(key, f"has no row for each of {rows} neurons")
    return weight.reshape(rows, -1)


def _weighted(signal: Signal, name: str, block: Tree) -> Signal:
    kind = block.text("type")
    if kind == "input":
        return signal.scale(name, _whole(block, "weight", _USUAL_INPUT_WEIGHT))
    if kind.startswith("dense"):
        signal = signal.linear(name, _matrix(block, "weight"))
        if kind == "dense":
            return signal
        return signal.add(
            name, Signal.feedback(signal.shape).linear(name, _matrix(block, "weight_rec"))
        )
    weight = _whole(block, "weight")
    stride, padding, dilation = (
        block.numbers(key, usual) for key, usual in (("stride", 1), ("padding", 0), ("dilation", 1))
    )
    if kind == "conv":
        weight = weight[..., 0] if weight.shape[4:] == (1,) else weight
        return convolved(
            signal, name, weight, None, stride, padding, dilation, block.sizes("groups", 1)[0]
        )
    # One kernel serves all channels. SLAYER pads an image that its windows do not fill.
    window = window_of(name, 2, block.numbers("kernelSize"), stride, padding, dilation)
    if weight.numel() != window.area or len(signal.shape) != 3:
        raise block.fault("weight", "is no pooling window of an image")
    channels = signal.shape[0]
    rows, columns = (-size % k for size, k in zip(signal.shape[1:], window.kernel, strict=True))
    if window.output(signal.shape) != _shape(block):
        signal = signal.pad(name, (0, 0), (rows, columns))
    kernel = weight.reshape(1, 1, *window.kernel).expand(channels, -1, -1, -1)
    return signal.conv(name, kernel, None, window, groups=channels)


def _delayed(signal: Signal, name: str, block: Tree, notes: list[str]) -> Signal:
    steps = _whole(block, "delay", 0)
    if not steps.any():
        return signal
    (term,) = signal.terms
    if steps.ndim == 2 and (steps == steps[:, :1]).all():
        steps = steps[:, 0]
    elif steps.ndim == 2 and (steps == steps[:1]).all():
        return replace(signal, terms=(replace(term, delay=Delay.of(steps[0])),))
    elif steps.ndim == 2:
        raise unsupported({name: "a delay for each synapse"}, "Give each neuron one delay.")
    elif steps.numel() == term.pattern.sources != signal.size:
        return replace(signal, terms=(replace(term, delay=Delay.of(steps)),))
    if block.numbers("bias", 0).any():
        notes.append(
            f"'{name}' has delays and a bias. Its inputs are delayed, as lava-dl's netx does; "
            "SLAYER delays its spikes, which differs on the first steps."
        )
    return signal.delay(name, steps)


def _chip_scale(name: str, block: Tree, scale: int, notes: list[str]) -> float:
    kind = block.text("type")
    if kind == "input":
        return float(scale)
    weights = torch.cat(
        [_whole(block, k).flatten() for k in ("weight", "weight_rec") if k in block]
    )
    if WEIGHT.holds(weights.int()):
        return float(scale)
    if weights.abs().max() > WEIGHT.high // 2:
        notes.append(f"'{name}' has weights of more than the chip's 8 bits, which are rounded.")
    elif not kind.startswith("dense"):  # a kernel has no exponent that could halve even weights
        notes.append(f"'{name}' has odd weights, so they and its threshold are doubled.")
        return 2.0 * scale
    return float(scale)


def _whole(block: Tree, key: str, default: float | None = None) -> Tensor:
    """Cut to whole numbers, as lava-dl does when it loads them."""
    values = torch.from_numpy(block.numbers(key, default)).float().trunc()
    if not values.isfinite().all():
        raise block.fault(key, "holds infinite values")
    return values
