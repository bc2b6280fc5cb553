"""A netx file of sigma-delta neurons, as the ReLU network that it stands for."""

from dataclasses import replace

import torch

from cqp_deploy.importers.imported import Imported, unsupported
from cqp_deploy.importers.netx_blocks import by_neuron, shape_of, weighted, whole
from cqp_deploy.ir.builder import GraphBuilder
from cqp_deploy.ir.input_coding import DELTA_UNIT
from cqp_deploy.ir.neurons.graded import Sigma, SigmaDelta
from cqp_deploy.ir.numbers import WEIGHT
from cqp_deploy.ir.readout import Readout
from cqp_deploy.ir.signals import Signal
from cqp_deploy.support.hdf5 import Tree

_SIGMA_DELTA_NOTE = (
    "Its neurons are sigma-delta. A sample is a sequence with one frame a step, and starts from "
    "rest, so give video as sequences × frames × image. Until it is quantised, it is scored as the "
    "ReLU network that it stands for."
)


def import_sigma_delta(graph: GraphBuilder, signal: Signal, blocks: dict[str, Tree]) -> Imported:
    """The input block's Delta runs on the host, as in Intel's examples."""
    first, inputs = next(iter(blocks.values())), signal.size
    with_weights = {n: b for n, b in blocks.items() if b.text("type") not in ("input", "flatten")}
    problems = {n: _problem(b, n == list(with_weights)[-1]) for n, b in with_weights.items()}
    if any(problems.values()):
        raise unsupported({name: problem for name, problem in problems.items() if problem})
    neurons, unit = [], torch.tensor(1 / DELTA_UNIT)
    for name, block in with_weights.items():
        neuron, shape = block.group("neuron"), shape_of(block)
        biases = by_neuron(whole(block, "bias", 0), shape, name)
        signal = (
            weighted(signal, name, block).reshaped(name, shape).scale(name, unit, biases * unit)
        )
        if not WEIGHT.holds(whole(block, "weight").int()):
            graph.notes.append(f"'{name}' has odd or very large weights, which may be rounded.")
        if "sigma_output" not in neuron:
            signal = graph.relu(name, signal)
            neurons.append(SigmaDelta(max(0, int(whole(neuron, "vThMant").max()))))
    as_relu, sums = graph.finish(signal), Sigma.of(signal.size, reset="none")
    layers = tuple(
        replace(layer, chip_scale=float(DELTA_UNIT), neuron=neuron)
        for layer, neuron in zip(as_relu, [*neurons, sums], strict=True)
    )
    gain, bias, threshold = DELTA_UNIT, 0, 0
    if first.text("type") == "input" and is_sigma_delta(first):
        gain, bias = (
            int(whole(first, k, usual).max()) for k, usual in (("weight", gain), ("bias", 0))
        )
        threshold = max(0, int(whole(first.group("neuron"), "vThMant").max()))
    if not gain:
        raise first.fault("weight", "is 0")
    scaling = torch.full((inputs,), -bias / gain), torch.full((inputs,), gain / DELTA_UNIT)
    each_value = Readout(source="voltage", over_time="each", regression=True)
    return Imported(
        layers,
        [*graph.notes, _SIGMA_DELTA_NOTE],
        scaling=None if (gain, bias) == (DELTA_UNIT, 0) else scaling,
        takes_spikes=True,
        readout=each_value if layers[-1].size == 1 else None,
        delta_threshold=threshold,
    )


def is_sigma_delta(block: Tree) -> bool:
    return "neuron" in block and block.group("neuron").text("type") == "SDNN"


def _problem(block: Tree, is_last: bool) -> str | None:
    if not is_sigma_delta(block):
        return "other neurons in a sigma-delta network"
    neuron = block.group("neuron")
    if block.text("type") == "dense_rec" or block.numbers("delay", 0).any():
        return "sigma-delta neurons with feedback or delays"
    if "sigma_output" in neuron:
        return (
            None
            if is_last and not block.numbers("bias", 0).any()
            else "a sum with a bias, or before the end"
        )
    if "activation" in neuron and neuron.text("activation") != "relu":
        return f"the activation {neuron.text('activation')}"
    return "a threshold for each neuron" if len(whole(neuron, "vThMant").unique()) > 1 else None
