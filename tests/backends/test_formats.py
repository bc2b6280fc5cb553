"""netx in real lava-dl, and NIR in snnTorch's importer."""

import shutil
from dataclasses import replace

import h5py
import nir
import numpy as np
import pytest
import torch
from builders import random_inputs, random_network
from graphs import RandomGraph
from helpers import LAVA, assert_equal_in_lava, assert_same, bundled, opened, quantized
from snntorch.import_nir import import_from_nir

import cqp_deploy
from cqp_deploy import InputError
from cqp_deploy.backends.nir_graph import write_nir
from cqp_deploy.data.dataset import Split
from cqp_deploy.ir.builder import GraphBuilder
from cqp_deploy.ir.geometry import Window
from cqp_deploy.ir.input_coding import InputCoding
from cqp_deploy.ir.network import Network
from cqp_deploy.ir.neurons.lif import Lif
from cqp_deploy.ir.signals import Signal
from cqp_deploy.ir.storage import save_network
from cqp_deploy.ir.surgery import with_layer
from cqp_deploy.passes.adapt import adapt
from cqp_deploy.simulation.float_model import simulate
from cqp_deploy.simulation.integer_model import simulate_chip


def test_a_pruned_net_has_no_mismatch_in_lava_dl(easy_model, tmp_path):
    pruned = cqp_deploy.prune(easy_model, sparsity=0.5, epochs=1, out=tmp_path / "pruned")
    exported = cqp_deploy.export(pruned.model, format="netx", out=tmp_path / "bundle")
    found = cqp_deploy.verify(exported.bundle, samples=20)
    assert (found.passed, found.mismatches, found.backend[:13]) == (True, 0, "lava-dl 0.6.0")
    assert exported.accuracy > pruned.accuracy - 0.03 > 0.9


@pytest.mark.slow
def test_a_recurrent_sparse_net_with_a_readout_in_lava_dl_and_back(tmp_path):
    network = random_network(recurrent=True, readout=True, encoding="spikes", steps=7)
    raw = random_inputs(network, 6)
    chip = quantized(network, raw, netx=True)
    assert_equal_in_lava(chip, raw, tmp_path, "netx", sparse=True)
    back = quantized(opened(tmp_path / "network.net", steps=7), raw, netx=True)
    assert torch.equal(simulate_chip(back, raw).output, simulate_chip(chip, raw).output)


def test_the_netx_sample_keeps_its_integers_and_its_spikes_in_lava_dl(test_data, tmp_path):
    sample = test_data / "samples/netx/trained_mnist_network.net"
    bundle = cqp_deploy.export(sample, steps=16, format="netx", out=tmp_path / "bundle").bundle
    with h5py.File(sample) as theirs, h5py.File(bundle / "network.net") as ours:
        for key in ("weight", "neuron/iDecay", "neuron/vDecay", "neuron/vThMant"):
            assert all(
                np.array_equal(theirs[f"layer/{n}/{key}"], ours[f"layer/{n}/{key}"])
                for n in range(3)
            )
    shutil.copyfile(sample, bundle / "network.net")  # lava-dl now runs the file as it was published
    found = cqp_deploy.verify(bundle, samples=8)
    assert (found.mismatches, found.weights_differing, found.synops_lava) == (
        0,
        0,
        found.synops_torch,
    )


def test_the_nir_export_runs_in_snntorch(easy_model, easy, easy_file, tmp_path):
    pruned = cqp_deploy.prune(easy_model, sparsity=0.5, epochs=1, out=tmp_path / "pruned")
    exported = cqp_deploy.export(pruned.model, format="nir", out=tmp_path / "bundle")
    module, state, counts = import_from_nir(nir.read(exported.bundle / "model.nir")), None, 0
    for _ in range(exported.truncation.steps):
        spikes, state = module(torch.from_numpy(easy.test.inputs), state)
        counts = counts + (spikes[0] if isinstance(spikes, tuple) else spikes)
    theirs = np.mean(counts.argmax(dim=1).numpy() == easy.test.labels)
    ours = cqp_deploy.evaluate(exported.bundle / "model.nir", data=easy_file).accuracy
    assert theirs == pytest.approx(ours, abs=0.005)  # the same floats, summed in another order
    assert theirs == pytest.approx(exported.accuracy, abs=0.015)
    assert theirs > 0.95


@pytest.mark.slow
@pytest.mark.parametrize(
    "kind",
    [{"membrane_decay": 1.0}, {"synaptic_decay": 0.5, "recurrent": True, "readout": True}],
    ids=str,
)
def test_nir_out_and_in_again(tmp_path, kind):
    save_network(random_network(**kind), tmp_path / "model")
    cqp_deploy.export(tmp_path / "model", format="nir", out=tmp_path / "bundle")
    assert_same(opened(tmp_path / "bundle/model.nir"), random_network(**kind))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("form", "kind", "message"),
    [
        ("netx", {"reset": "subtract"}, "'fc1' resets by subtraction"),
        ("netx", {"synaptic_decay": 0.5}, "'fc1' has a bias that feeds"),
        ("netx", None, "'fc2' has decays that differ"),
        ("nir", {"reset": "subtract"}, "'fc1' has the reset 'subtract'"),
        ("nir", {"membrane_decay": 1.0, "synaptic_decay": 0.5}, "'fc1' has a decay of 1"),
    ],
)
def test_what_a_format_cannot_express_is_refused_by_name(tmp_path, form, kind, message):
    network = random_network(**(kind or {}))
    if kind is None:
        neurons = Lif.of(4, membrane_decay=torch.linspace(0.5, 0.9, 4), reset="zero")
        network = with_layer(network, 1, replace(network.layers[1], neuron=neurons))
    save_network(network, tmp_path / "model")
    with pytest.raises(InputError, match=message):
        cqp_deploy.export(tmp_path / "model", format=form, out=tmp_path / "bundle")
    assert [path.name for path in tmp_path.iterdir()] == ["model"]


def image_chain(input_block, bias=0.0):
    """A grouped convolution, one behind a pooling, a max pooling, and a dense layer with delays."""
    generator, graph = torch.Generator().manual_seed(0), GraphBuilder()

    def fire(name, signal):
        return graph.neurons(name, signal, Lif.of(signal.size, membrane_decay=0.75, reset="zero"))

    def weights(*shape):
        return (0.5 + torch.randn(shape, generator=generator)) / np.prod(shape[1:]) ** 0.5

    signal = Signal.input((2, 12, 9))
    signal = fire("in", signal.scale("in", torch.tensor(0.75))) if input_block else signal
    biases = torch.tensor([bias, -0.1, 0, 0])
    signal = fire(
        "a", signal.conv("a", weights(4, 1, 3, 2), biases, Window((3, 2), padding=(1, 0)), 2)
    )
    signal = signal.sum_pool("b", Window((2, 2), (2, 2)), 0.5)
    signal = fire("b", signal.conv("b", weights(3, 4, 3, 3), None, Window((3, 3), padding=(1, 1))))
    signal = graph.max_pool("c", signal, Window((2, 2), (2, 2))).linear("d", weights(5, 18))
    layers = graph.finish(fire("d", signal.delay("d", torch.arange(5) % 3)))
    return Network(InputCoding.whole("direct", (2, 12, 9)), 6, layers)


@pytest.mark.slow
@pytest.mark.parametrize("input_block", [False, True])
def test_convolutions_and_delays_in_lava_dl_and_back(input_block, tmp_path):
    network = image_chain(input_block)
    raw = random_inputs(network, 4)
    chip = quantized(network, raw, netx=True)
    assert simulate_chip(chip, raw).output.any()
    assert assert_equal_in_lava(chip, raw, tmp_path, "netx", sparse=False).leaked_spikes == 0
    sent = raw if input_block else np.rint(raw * np.float32(chip.input_levels))
    back = quantized(opened(tmp_path / "network.net", steps=6, encoding="direct"), sent, netx=True)
    assert torch.equal(simulate_chip(back, sent).output, simulate_chip(chip, raw).output)


@pytest.mark.parametrize(
    ("network", "message"),
    [
        (RandomGraph(0, resets=("zero",)).network, "has a skip connection"),
        (image_chain(False, bias=0.3), "'d' delays neurons that may fire on"),
    ],
    ids=["skip", "leak"],
)
def test_a_graph_that_netx_cannot_express_is_refused_by_layer(network, message, tmp_path):
    chip = quantized(network, random_inputs(network), netx=True)
    with pytest.raises(InputError, match=message):
        bundled(chip, tmp_path, "netx", sparse=False)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(12))
def test_a_random_graph_goes_out_as_nir_and_in_again(seed, tmp_path):
    made = RandomGraph(seed, resets=("zero",), decays=(0.5,), delays=seed % 2)
    network, _ = adapt(made.network, Split(made.raw, None), LAVA, graded=True, keep_subtract=False)
    write_nir(network, tmp_path)
    unchecked = nir.read(tmp_path / "model.nir", type_check=False).nodes.values()
    kernels = [node.weight.shape[2:] for node in unchecked if isinstance(node, nir.Conv2d)]
    assert seed > 0 or all(rows == columns for rows, columns in kernels)
    if all(rows == columns for rows, columns in kernels):  # nir's own check fails on the others
        assert len(nir.read(tmp_path / "model.nir").nodes) == len(unchecked)
    back = opened(tmp_path / "model.nir")
    ours, theirs = (simulate(n, made.raw).layers[-1].voltage for n in (network, back))
    assert sorted(back.sizes) == sorted(network.sizes)
    torch.testing.assert_close(theirs, ours)
