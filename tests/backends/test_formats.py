"""netx in real lava-dl, and NIR in snnTorch's importer."""

import shutil
from dataclasses import replace

import h5py
import nir
import numpy as np
import pytest
import torch
from builders import random_inputs, random_network
from helpers import assert_equal_in_lava, assert_same, opened, quantized
from snntorch.import_nir import import_from_nir

import cqp_deploy
from cqp_deploy import InputError
from cqp_deploy.ir.network import Neurons
from cqp_deploy.ir.storage import save_network
from cqp_deploy.ir.surgery import with_layer
from cqp_deploy.simulation.integer_model import simulate_chip


def test_a_pruned_net_has_no_mismatch_in_lava_dl(model_file, tmp_path):
    pruned = cqp_deploy.prune(model_file, sparsity=0.5, epochs=1, out=tmp_path / "pruned")
    exported = cqp_deploy.export(pruned.model, format="netx", out=tmp_path / "bundle")
    found = cqp_deploy.verify(exported.bundle, samples=20)
    assert (found.passed, found.mismatches, found.backend[:13]) == (True, 0, "lava-dl 0.6.0")
    assert exported.accuracy > pruned.accuracy - 0.03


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


def test_the_nir_export_runs_in_snntorch(model_file, digits, tmp_path):
    pruned = cqp_deploy.prune(model_file, sparsity=0.5, epochs=1, out=tmp_path / "pruned")
    exported = cqp_deploy.export(pruned.model, format="nir", out=tmp_path / "bundle")
    module, state, counts = import_from_nir(nir.read(exported.bundle / "model.nir")), None, 0
    for _ in range(exported.truncation.steps):
        spikes, state = module(torch.from_numpy(digits.test.inputs / 16), state)
        counts = counts + (spikes[0] if isinstance(spikes, tuple) else spikes)
    theirs = np.mean(counts.argmax(dim=1).numpy() == digits.test.labels)
    ours = cqp_deploy.evaluate(exported.bundle / "model.nir", data="digits").accuracy
    assert theirs == pytest.approx(ours, abs=0.005)
    assert theirs == pytest.approx(exported.accuracy, abs=0.015)  # 5 of these 360 samples


@pytest.mark.parametrize(
    "kind",
    [{"membrane_decay": 1.0}, {"synaptic_decay": 0.5, "recurrent": True, "readout": True}],
    ids=str,
)
def test_nir_out_and_in_again(tmp_path, kind):
    save_network(random_network(**kind), tmp_path / "model")
    cqp_deploy.export(tmp_path / "model", format="nir", out=tmp_path / "bundle")
    assert_same(opened(tmp_path / "bundle/model.nir"), random_network(**kind))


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
        neurons = Neurons.of(4, membrane_decay=torch.linspace(0.5, 0.9, 4), reset="zero")
        network = with_layer(network, 1, replace(network.layers[1], neurons=neurons))
    save_network(network, tmp_path / "model")
    with pytest.raises(InputError, match=message):
        cqp_deploy.export(tmp_path / "model", format=form, out=tmp_path / "bundle")
    assert [path.name for path in tmp_path.iterdir()] == ["model"]
