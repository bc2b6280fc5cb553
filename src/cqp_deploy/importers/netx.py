"""lava-dl's netx files. Their integers are kept, as multiples of one over the threshold."""

from dataclasses import replace

import torch

from cqp_deploy.importers.imported import Imported, unsupported
from cqp_deploy.importers.netx_blocks import by_neuron, matrix_of, shape_of, weighted, whole
from cqp_deploy.importers.netx_sigma_delta import import_sigma_delta, is_sigma_delta
from cqp_deploy.ir.builder import GraphBuilder
from cqp_deploy.ir.connections import Delay
from cqp_deploy.ir.geometry import Shape
from cqp_deploy.ir.neurons.lif import Lif
from cqp_deploy.ir.numbers import DECAY_UNITY, THRESHOLD, WEIGHT
from cqp_deploy.ir.signals import Signal
from cqp_deploy.support.errors import InputError
from cqp_deploy.support.hdf5 import Tree
from cqp_deploy.support.limits import MAX_STEPS

_READOUT_SCALE = 64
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
    if any(map(is_sigma_delta, blocks.values())):
        return import_sigma_delta(graph, signal, blocks)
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
    if neuron and neuron.text("type") not in ("CUBA", "LOIHI", "SDNN"):
        return f"{neuron.text('type')} neurons"
    if is_sigma_delta(block):
        return None
    if neuron.numbers("gradedSpike", 0).any() or (neuron.numbers("refDelay", 1) > 1).any():
        return "graded or refractory neurons"
    if kind in ("input", "dense_rec") and block.numbers("delay", 0).any():
        return f"delays in a block of type {kind}"
    return None


def _input_shape(blocks: dict[str, Tree]) -> Shape:
    name, first = next(iter(blocks.items()))
    first_weighted = next(
        (b for b in blocks.values() if b.text("type") not in ("input", "flatten")), first
    )
    if "neuron" not in first or first is first_weighted or is_sigma_delta(first):
        if first_weighted.text("type").startswith("dense"):
            return (matrix_of(first_weighted, "weight").shape[1],)
        if first.text("type") != "input":
            raise InputError(
                f"'{name}' is a convolution, and the file has no input block to give its input's size.",
                "Export it again with a slayer Input block in front.",
            )
    return shape_of(first)


def _add_layer(graph: GraphBuilder, signal: Signal, name: str, block: Tree) -> Signal:
    neuron, shape = block.group("neuron", optional=True), shape_of(block)
    synaptic, membrane, threshold = (
        by_neuron(whole(neuron, key, None if neuron else usual), shape, name)
        for key, usual in _NO_NEURONS.items()
    )
    if (synaptic == 0).any() or (membrane == DECAY_UNITY).any():
        graph.notes.append(
            f"'{name}' has a decay just outside the chip's 12 bits. It moves by 1/4096."
        )
    fires = bool(threshold.min() < THRESHOLD.high)
    scale = max(int(threshold.max()), 1) if fires else _READOUT_SCALE
    signal = weighted(signal, name, block).reshaped(name, shape)
    signal = _delayed(signal, name, block, graph.notes).scale(
        name, torch.tensor(1 / scale, dtype=torch.float64)
    )
    bias = by_neuron(whole(block, "bias", 0), shape, name)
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
    return graph.neurons(name, signal, neurons, _chip_scale(name, block, scale, graph.notes))


def _delayed(signal: Signal, name: str, block: Tree, notes: list[str]) -> Signal:
    steps = whole(block, "delay", 0)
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
    weights = torch.cat([whole(block, k).flatten() for k in ("weight", "weight_rec") if k in block])
    if WEIGHT.holds(weights.int()):
        return float(scale)
    if weights.abs().max() > WEIGHT.high // 2:
        notes.append(f"'{name}' has weights of more than the chip's 8 bits, which are rounded.")
    elif not kind.startswith("dense"):  # a kernel has no exponent that could halve even weights
        notes.append(f"'{name}' has odd weights, so they and its threshold are doubled.")
        return 2.0 * scale
    return float(scale)
