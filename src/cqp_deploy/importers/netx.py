"""lava-dl's netx files. Their integers are kept, as multiples of one over the threshold."""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from cqp_deploy.importers.hdf5 import Tree, text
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
    blocks = {f"layer/{key}": file["layer"][key] for key in sorted(file["layer"], key=int)}
    if problems := {
        name: problem for name, block in blocks.items() if (problem := _problem(block))
    }:
        raise unsupported(problems)
    graph, signal = GraphBuilder(), Signal.input(_input_shape(blocks))
    for name, block in blocks.items():
        if "neuron" in block or text(block["type"]) not in ("input", "flatten"):
            signal = _add_layer(graph, signal, name, block)
    first = next(iter(blocks.values()))
    steps = int(file.get("simulation", {}).get("tSample", 0))
    return Imported(
        graph.finish(signal),
        graph.notes,
        steps if 0 < steps <= MAX_STEPS else None,
        takes_spikes=not (text(first["type"]) == "input" and "neuron" in first),
    )


def _problem(block: Tree) -> str | None:
    kind, neuron = text(block["type"]), block.get("neuron")
    if kind not in _KINDS:
        return kind
    if neuron and text(neuron["type"]) not in ("CUBA", "LOIHI"):
        return f"{text(neuron['type'])} neurons"
    if neuron and (
        np.any(neuron.get("gradedSpike", False)) or np.any(neuron.get("refDelay", 1) > 1)
    ):
        return "graded or refractory neurons"
    if kind in ("input", "dense_rec") and np.any(block.get("delay", 0)):
        return f"delays in a block of type {kind}"
    return None


def _shape(block: Tree) -> Shape:
    sizes = tuple(map(int, np.ravel(block["shape"])))
    flat = text(block["type"]).startswith("dense") or len(sizes) == 1
    return (math.prod(sizes),) if flat else (1, *sizes)[-3:]


def _input_shape(blocks: dict[str, Tree]) -> Shape:
    name, first = next(iter(blocks.items()))
    weighted = next(
        (b for b in blocks.values() if text(b["type"]) not in ("input", "flatten")), first
    )
    if "neuron" not in first or first is weighted:
        if text(weighted["type"]).startswith("dense"):
            return (np.size(weighted["weight"]) // math.prod(_shape(weighted)),)
        if text(first["type"]) != "input":
            raise InputError(
                f"'{name}' is a convolution, and the file has no input block to give its input's size.",
                "Export it again with a slayer Input block in front.",
            )
    return _shape(first)


def _add_layer(graph: GraphBuilder, signal: Signal, name: str, block: Tree) -> Signal:
    neuron, shape = block.get("neuron", _NO_NEURONS), _shape(block)
    synaptic, membrane, threshold = (
        int(np.ravel(neuron[key]).item()) for key in ("iDecay", "vDecay", "vThMant")
    )
    if synaptic == 0 or membrane == DECAY_UNITY:
        graph.notes.append(
            f"'{name}' has a decay just outside the chip's 12 bits. It moves by 1/4096."
        )
    fires = threshold < THRESHOLD.high
    scale = max(threshold, 1) if fires else _READOUT_SCALE
    signal = _weighted(signal, name, block).reshaped(name, shape)
    signal = _delayed(signal, name, block, graph.notes).scale(
        name, torch.tensor(1 / scale, dtype=torch.float64)
    )
    bias = _whole(block.get("bias", 0))
    bias = broadcast(
        bias.permute(2, 1, 0) if bias.shape == shape[::-1] != shape[:1] else bias, shape, name
    )
    if text(block["type"]) == "input":  # its bias is part of the current, and not the chip's bias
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


def _weighted(signal: Signal, name: str, block: Tree) -> Signal:
    kind, size = text(block["type"]), math.prod(_shape(block))
    if kind == "input":
        return signal.scale(name, _whole(block.get("weight", _USUAL_INPUT_WEIGHT)))
    weight = _whole(block["weight"])
    if kind.startswith("dense"):
        signal = signal.linear(name, weight.reshape(size, -1))
        if kind == "dense":
            return signal
        loop = _whole(block["weight_rec"]).reshape(size, -1)
        return signal.add(name, Signal.feedback((size,)).linear(name, loop))
    geometry = [
        block.get(key, usual) for key, usual in (("stride", 1), ("padding", 0), ("dilation", 1))
    ]
    if kind == "conv":
        weight, groups = weight.reshape(weight.shape[:4]), int(block.get("groups", 1))
        return convolved(signal, name, weight, None, geometry[0], geometry[1], geometry[2], groups)
    # One kernel serves all channels. SLAYER pads an image that its windows do not fill.
    window, channels = window_of(name, 2, block["kernelSize"], *geometry), signal.shape[0]
    rows, columns = (-size % k for size, k in zip(signal.shape[1:], window.kernel, strict=True))
    if window.output(signal.shape) != _shape(block):
        signal = signal.pad(name, (0, 0), (rows, columns))
    kernel = weight.reshape(1, 1, *window.kernel).expand(channels, -1, -1, -1)
    return signal.conv(name, kernel, None, window, groups=channels)


def _delayed(signal: Signal, name: str, block: Tree, notes: list[str]) -> Signal:
    steps = _whole(block.get("delay", 0))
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
    if np.any(block.get("bias", 0)):
        notes.append(
            f"'{name}' has delays and a bias. Its inputs are delayed, as lava-dl's netx does; "
            "SLAYER delays its spikes, which differs on the first steps."
        )
    return signal.delay(name, steps)


def _chip_scale(name: str, block: Tree, scale: int, notes: list[str]) -> float:
    kind = text(block["type"])
    if kind == "input":
        return float(scale)
    weights = torch.cat(
        [_whole(block[k]).flatten() for k in ("weight", "weight_rec") if k in block]
    )
    if WEIGHT.holds(weights.int()):
        return float(scale)
    if weights.abs().max() > WEIGHT.high // 2:
        notes.append(f"'{name}' has weights of more than the chip's 8 bits, which are rounded.")
    elif not kind.startswith("dense"):  # a kernel has no exponent that could halve even weights
        notes.append(f"'{name}' has odd weights, so they and its threshold are doubled.")
        return 2.0 * scale
    return float(scale)


def _whole(values: object) -> Tensor:
    """Cut to whole numbers, as lava-dl does when it loads them."""
    return torch.from_numpy(np.array(values, dtype=np.float32)).trunc()
