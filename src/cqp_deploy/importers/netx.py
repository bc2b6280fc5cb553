"""lava-dl's netx files. Their integers are kept, as multiples of one over the threshold."""

import math
from dataclasses import replace

import torch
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


def import_netx(file: Tree) -> Imported:
    layers = file.group("layer")
    if stray := [key for key in layers or ("0",) if not key.isdecimal() or key not in layers]:
        raise layers.fault(stray[0], "is not a numbered block")
    blocks = {f"layer/{key}": layers.group(key) for key in sorted(layers, key=int)}
    refuse_problems({name: _problem(block) for name, block in blocks.items()})
    graph, signal = GraphBuilder(), Signal.input(_input_shape(blocks))
    if any(map(_is_sigma_delta, blocks.values())):
        return _import_sigma_delta(graph, signal, blocks)
    for name, block in blocks.items():
        if "neuron" in block or _has_weights(block):
            signal = _add_layer(graph, signal, name, block)
    first = next(iter(blocks.values()))
    steps = file.group("simulation", optional=True).numbers("tSample", 0).max()
    recorded = int(steps) if 1 <= steps <= MAX_STEPS else None
    has_input_neurons = first.text("type") == "input" and "neuron" in first
    return Imported(graph.finish(signal), graph.notes, recorded, takes_spikes=not has_input_neurons)


def _problem(block: Tree) -> str | None:
    kind, neuron = block.text("type"), block.group("neuron", optional=True)
    if kind not in _KINDS:
        return kind
    if neuron and neuron.text("type") not in ("CUBA", "LOIHI", "SDNN"):
        return f"{neuron.text('type')} neurons"
    if _is_sigma_delta(block):
        return None
    if neuron.numbers("gradedSpike", 0).any() or (neuron.numbers("refDelay", 1) > 1).any():
        return "graded or refractory neurons"
    if kind in ("input", "dense_rec") and block.numbers("delay", 0).any():
        return f"delays in a block of type {kind}"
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


def _add_layer(graph: GraphBuilder, signal: Signal, name: str, block: Tree) -> Signal:
    neuron, shape = block.group("neuron", optional=True), _shape_of(block)
    synaptic, membrane, threshold = (
        _by_neuron(_whole(neuron, key, None if neuron else usual), shape, name)
        for key, usual in _NO_NEURONS.items()
    )
    if (synaptic == 0).any() or (membrane == DECAY_UNITY).any():
        graph.notes.append(Note("decay_outside_12_bits", name=name))
    fires = bool(threshold.min() < THRESHOLD.high)
    scale = max(int(threshold.max()), 1) if fires else _READOUT_SCALE
    signal = _weighted(signal, name, block).reshaped(name, shape)
    signal = _delayed(signal, name, block, graph.notes)
    signal = signal.scale(name, torch.tensor(1 / scale, dtype=torch.float64))
    bias = _by_neuron(_whole(block, "bias", 0), shape, name)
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


def _delayed(signal: Signal, name: str, block: Tree, notes: list[Note]) -> Signal:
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
        notes.append(Note("delays_and_bias", name=name))
    return signal.delay(name, steps)


def _chip_scale(name: str, block: Tree, scale: int, notes: list[Note]) -> float:
    kind = block.text("type")
    if kind == "input":
        return float(scale)
    keys = (key for key in ("weight", "weight_rec") if key in block)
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
        biases = _by_neuron(_whole(block, "bias", 0), shape, name)
        signal = _weighted(signal, name, block).reshaped(name, shape)
        signal = signal.scale(name, unit, biases * unit)
        if not WEIGHT.holds(_whole(block, "weight").int()):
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
        gain, bias = int(_whole(first, "weight", gain).max()), int(_whole(first, "bias", 0).max())
        threshold = max(0, int(_whole(first.group("neuron"), "vThMant").max()))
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


def _is_sigma_delta(block: Tree) -> bool:
    return "neuron" in block and block.group("neuron").text("type") == "SDNN"


def _sigma_delta_problem(block: Tree, is_last: bool) -> str | None:
    if not _is_sigma_delta(block):
        return "other neurons in a sigma-delta network"
    neuron = block.group("neuron")
    if block.text("type") == "dense_rec" or block.numbers("delay", 0).any():
        return "sigma-delta neurons with feedback or delays"
    if "sigma_output" in neuron:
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
        signal = signal.linear(name, _matrix_of(block, "weight"))
        if kind == "dense":
            return signal
        feedback = Signal.feedback(signal.shape).linear(name, _matrix_of(block, "weight_rec"))
        return signal.add(name, feedback)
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
