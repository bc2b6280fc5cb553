"""netx files of sigma-delta neurons."""

from dataclasses import replace

import torch

from cqp_deploy.importers.imported import Imported
from cqp_deploy.importers.netx_blocks import (
    gain_and_bias,
    has_weights,
    is_sigma_delta,
    shape_of,
    weighted,
    whole,
)
from cqp_deploy.importers.parts import refuse_problems
from cqp_deploy.ir.builder import GraphBuilder
from cqp_deploy.ir.input_coding import DELTA_UNIT
from cqp_deploy.ir.neurons.graded import Sigma, SigmaDelta
from cqp_deploy.ir.numbers import WEIGHT
from cqp_deploy.ir.readout import Readout
from cqp_deploy.ir.signals import Signal
from cqp_deploy.support.hdf5 import Tree
from cqp_deploy.support.notes import Note


def import_sigma_delta(graph: GraphBuilder, signal: Signal, blocks: dict[str, Tree]) -> Imported:
    """As the ReLU network that it stands for. The input's Delta runs on the host, as in Intel's examples."""
    first, inputs = next(iter(blocks.values())), signal.size
    with_weights = {name: block for name, block in blocks.items() if has_weights(block)}
    last = next(reversed(with_weights), None)
    refuse_problems({n: _sigma_delta_problem(b, n == last) for n, b in with_weights.items()})
    neurons, unit = [], torch.tensor(1 / DELTA_UNIT)
    for name, block in with_weights.items():
        neuron, shape = block.group("neuron"), shape_of(block)
        gains, biases = gain_and_bias(name, block, graph.notes)
        signal = weighted(signal, name, block).reshaped(name, shape)
        signal = signal.scale(name, gains * unit, biases * unit)
        if (gains != 1).any() or not WEIGHT.holds(whole(block, "weight").int()):
            graph.notes.append(Note("weights_may_be_rounded", name=name))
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
    if len(values := whole(block, key, default).unique()) > 1:
        raise block.fault(key, "differs between the inputs, and lava-dl takes one value for all")
    return int(values)


def _sigma_delta_problem(block: Tree, is_last: bool) -> str | None:
    if not is_sigma_delta(block):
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
    return "a threshold for each neuron" if len(whole(neuron, "vThMant").unique()) > 1 else None
