"""lava-dl's netx files. Their integers are kept, as multiples of one over the threshold."""

from dataclasses import replace

import numpy as np
import torch

from cqp_deploy.importers.imported import Imported
from cqp_deploy.importers.netx_blocks import (
    by_neuron,
    delayed,
    doubts_about,
    gain_and_bias,
    has_weights,
    is_sigma_delta,
    matrix_of,
    shape_of,
    weighted,
    whole,
)
from cqp_deploy.importers.netx_sigma_delta import import_sigma_delta
from cqp_deploy.importers.parts import refuse_problems
from cqp_deploy.ir.builder import GraphBuilder
from cqp_deploy.ir.geometry import Shape
from cqp_deploy.ir.neurons.lif import Lif
from cqp_deploy.ir.numbers import DECAY_UNITY, THRESHOLD, WEIGHT
from cqp_deploy.ir.signals import Signal
from cqp_deploy.support.errors import InputError
from cqp_deploy.support.hdf5 import Tree
from cqp_deploy.support.limits import MAX_STEPS
from cqp_deploy.support.notes import Note

_READOUT_SCALE = 64
_KINDS = ("input", "dense", "dense_rec", "conv", "pool", "flatten")
_NO_NEURONS = {"iDecay": DECAY_UNITY, "vDecay": DECAY_UNITY, "vThMant": THRESHOLD.high}
_GENN_READOUT = 2**16  # the threshold that ml_genn_netx gives to neurons that must not fire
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
    doubts = [doubt for name, block in blocks.items() for doubt in doubts_about(name, block)]
    refuse_problems({name: _problem(block) for name, block in blocks.items()})
    graph, signal = GraphBuilder(), Signal.input(_input_shape(blocks))
    if any(map(is_sigma_delta, blocks.values())):
        return replace(import_sigma_delta(graph, signal, blocks), doubts=doubts)
    for name, block in blocks.items():
        if "neuron" in block or has_weights(block):
            signal = _add_layer(graph, signal, name, block, name == next(reversed(blocks)))
    first = next(iter(blocks.values()))
    recorded = int(steps) if 1 <= steps <= MAX_STEPS else None
    takes_spikes = not (first.text("type") == "input" and "neuron" in first)
    found = graph.finish(signal)
    return Imported(found, graph.notes, recorded, takes_spikes=takes_spikes, doubts=doubts)


def _problem(block: Tree) -> str | None:
    kind, neuron = block.text("type"), block.group("neuron", optional=True)
    if kind not in _KINDS:
        return kind
    if neuron and neuron.text("type") not in ("CUBA", "LOIHI", "SDNN"):
        return f"{neuron.text('type')} neurons"
    if isinstance(block.peek("weight"), Tree):
        return "complex weights"
    if is_sigma_delta(block):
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


def _input_shape(blocks: dict[str, Tree]) -> Shape:
    name, first = next(iter(blocks.items()))
    first_weighted = next(filter(has_weights, blocks.values()), first)
    if "neuron" not in first or first is first_weighted or is_sigma_delta(first):
        if first_weighted.text("type").startswith("dense"):
            return (matrix_of(first_weighted, "weight").shape[1],)
        if first.text("type") != "input":
            raise InputError(
                f"'{name}' is a convolution, and the file has no input block to give its input's size.",
                "Export it again with a slayer Input block in front.",
            )
    return shape_of(first)


def _add_layer(
    graph: GraphBuilder, signal: Signal, name: str, block: Tree, is_last: bool
) -> Signal:
    neuron, shape = block.group("neuron", optional=True), shape_of(block)
    synaptic, membrane, threshold = (
        by_neuron(whole(neuron, key, None if neuron else usual), shape, name)
        for key, usual in _NO_NEURONS.items()
    )
    if (synaptic == 0).any() or (membrane == DECAY_UNITY).any():
        graph.notes.append(Note("decay_outside_12_bits", name=name))
    is_genn_readout = is_last and (threshold == _GENN_READOUT).all()
    fires = bool(threshold.min() < THRESHOLD.high and not is_genn_readout)
    scale = max(int(threshold.max()), 1) if fires else _READOUT_SCALE
    signal = weighted(signal, name, block).reshaped(name, shape)
    signal = delayed(signal, name, block, "delay", graph.notes)
    if block.text("type") == "dense_rec":
        feedback = Signal.feedback(shape).linear(name, matrix_of(block, "weight_rec"))
        signal = signal.add(name, delayed(feedback, name, block, "delay_rec", graph.notes))
    gain, bias = gain_and_bias(name, block, graph.notes)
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


def _chip_scale(name: str, block: Tree, scale: int, notes: list[Note]) -> float:
    kind = block.text("type")
    if kind == "input":
        return float(scale)
    keys = ("weight", "weight_rec") if kind == "dense_rec" else ("weight",)
    weights = torch.cat([whole(block, key).flatten() for key in keys])
    if WEIGHT.holds(weights.int()):
        return float(scale)
    if weights.abs().max() > WEIGHT.high // 2:
        notes.append(Note("weights_over_8_bits", name=name))
    elif not kind.startswith("dense"):  # a kernel has no exponent that could halve even weights
        notes.append(Note("odd_weights_doubled", name=name))
        return 2.0 * scale
    return float(scale)
