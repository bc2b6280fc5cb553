from itertools import pairwise

import h5py
import nir
import numpy as np
import pytest
import snntorch as snn
import torch
from builders import SEED
from helpers import assert_same, opened, quantized
from snntorch.export_nir import export_to_nir
from torch import nn
from torch.nn.functional import avg_pool2d, conv1d, conv2d

import cqp_deploy
from cqp_deploy import InputError
from cqp_deploy.flow.sources import open_model
from cqp_deploy.importers.options import Options
from cqp_deploy.simulation.float_model import simulate
from cqp_deploy.simulation.integer_model import simulate_chip

ONE = np.ones(1)
BRAILLE = (
    "braille_noDelay_bias_zero.nir",
    "braille_noDelay_bias_zero_subgraph.nir",
    "model_noDelay_bias_ref_zero.pt",
)


def written(tmp_path, *nodes, extra_edges=()):
    named = {
        "in": nir.Input(np.array([1])),
        **{f"n{i}": x for i, x in enumerate(nodes)},
        "out": nir.Output(np.array([1])),
    }
    nir.write(
        tmp_path / "graph", nir.NIRGraph(named, [*pairwise(named), *extra_edges], type_check=False)
    )
    return tmp_path / "graph"


def lif(size=1, tau=1e-3, **changes):
    fields = {"tau": tau, "r": 1.0, "v_leak": 0.0, "v_threshold": 1.0} | changes
    return nir.LIF(**{key: np.full(size, value) for key, value in fields.items()})


def spike_steps(recording):
    return recording.output.flatten().nonzero().flatten().tolist()


@pytest.mark.slow
def test_an_if_neuron_fires_on_step_17(tmp_path):
    network = opened(written(tmp_path, nir.IF(r=ONE, v_threshold=ONE)), steps=20)
    raw = np.float32([[1 / 16]])
    assert (
        spike_steps(simulate(network, raw))
        == spike_steps(simulate_chip(quantized(network, raw), raw))
        == [16]
    )


@pytest.mark.slow
def test_old_files_with_scalar_parameters_and_no_v_reset(tmp_path):
    path = written(tmp_path, nir.Linear(np.ones((3, 1))), lif(3))
    expected = opened(path)
    with h5py.File(path, "r+") as file:
        node = file["node/nodes/n1"]
        for key in ("tau", "r", "v_leak", "v_threshold"):
            node[key] = node.pop(key)[0]
        del node["v_reset"]
    assert_same(opened(path), expected)


@pytest.mark.slow
def test_dt_applies_and_one_above_tau_is_refused(tmp_path):
    path = written(tmp_path, nir.Linear(np.ones((1, 1))), lif(tau=0.01))
    assert [
        float(opened(path, dt=dt).layers[0].neuron.membrane_decay) for dt in (None, 1e-3)
    ] == pytest.approx([0.99, 0.9])
    with pytest.raises(InputError, match=r"'n1' has tau = 0.01.*--dt"):
        opened(path, dt=0.02)


@pytest.mark.slow
def test_scale_flatten_leak_reset_and_readout_follow_their_equations(tmp_path):
    nodes = (
        nir.Flatten({"input": np.array([1, 1])}, 0),
        nir.Scale(3 * ONE),
        nir.Affine(np.full((1, 1), 2.0), 0.5 * ONE),
        lif(r=1.5, v_leak=0.4, v_reset=-0.3),
        nir.Linear(np.ones((1, 1))),
        nir.LI(tau=2e-3 * ONE, r=4 * ONE, v_leak=0 * ONE),
    )
    v, readout, expected = -0.3, 0.0, []
    for _ in range(40):
        v += 0.1 * (0.4 - v + 1.5 * (2 * 3 * 0.2 + 0.5))
        fired, v = v > 1, -0.3 if v > 1 else v
        readout += 0.05 * (4 * fired - readout)
        expected.append(readout)
    found = simulate(opened(written(tmp_path, *nodes), steps=40), np.float32([[0.2]])).output
    assert max(expected) > 0
    assert found.flatten().tolist() == pytest.approx(expected, abs=1e-5)


@pytest.mark.slow
def test_a_subtract_reset_net_from_snntorch_gets_a_note_and_a_flag(tmp_path):
    neurons = snn.Leaky(
        torch.full((4,), 0.9), threshold=torch.ones(4), init_hidden=True, output=True
    )
    module = nn.Sequential(nn.Linear(3, 4), neurons)
    nir.write(tmp_path / "graph", export_to_nir(module, torch.rand(3)))
    assert any("--reset subtract" in note for note in opened(tmp_path / "graph").history.notes)
    assert_same(opened(tmp_path / "graph", reset="subtract"), opened(module))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("nodes", "edges", "message"),
    [
        ([nir.Linear(np.ones((1, 1)))], [], "no neurons: it ends with 'n0'"),
        ([nir.Threshold(ONE), lif()], [], r"'n0' \(Threshold\)"),
        ([nir.Delay(64 * ONE), lif()], [], "'n0' has delays of 640000 to 640000 steps.*--dt"),
        ([lif(), nir.Linear(np.ones((1, 1))), lif()], [("n2", "n0")], "in the loop n0 → n2 → n0"),
        (
            [nir.Conv2d((1, 1), np.ones((1, 1, 2, 2)), 1, 0, 1, 1, ONE), lif()],
            [],
            "'n0' slides a 2×2",
        ),
    ],
)
def test_nothing_is_skipped(tmp_path, nodes, edges, message):
    with pytest.raises(InputError, match=message):
        opened(written(tmp_path, *nodes, extra_edges=edges))


@pytest.mark.slow
def test_huge_and_linked_content_is_refused_unread(tmp_path):
    with h5py.File(written(tmp_path, lif()), "r+") as file:
        file.create_dataset("huge", (10**6, 10**6), "f4", chunks=(8, 8))
    with pytest.raises(InputError, match="over the limit"):
        opened(tmp_path / "graph")
    with h5py.File(written(tmp_path, lif()), "r+") as file:
        file["elsewhere"] = h5py.ExternalLink("other.h5", "/")
    with pytest.raises(InputError, match="is a link"):
        opened(tmp_path / "graph")


def test_the_single_neuron_spikes_at_the_recorded_steps(test_data):
    sent, _, spikes = np.loadtxt(test_data / "samples/nir/lif_exact.csv", delimiter=",").T
    network, data = open_model(
        test_data / "samples/nir/lif_norse.nir", sent[None, :, None], Options(encoding="spikes")
    )
    raw, recorded = data.test.inputs, spikes.nonzero()[0].tolist()
    assert spike_steps(simulate(network, raw)) == recorded == [460, 510, 710, 760]
    assert spike_steps(simulate_chip(quantized(network, raw), raw)) == recorded


def test_rockpools_resistance_stands_for_a_gain_of_1_whatever_the_output_shape(test_data):
    (layer,) = opened(test_data / "samples/nir/lif_rockpool.nir").layers
    assert float(layer.matrix) == pytest.approx(0.04)
    assert float(layer.neuron.membrane_decay) == pytest.approx(np.exp(-1e-4 / 0.0025))


def test_a_leak_above_the_threshold_fires_unprompted(test_data):
    network = opened(test_data / "samples/nir/two_lif_neurons.nir", steps=200)
    assert simulate(network, np.zeros((1, 1))).layers[0].spikes.sum() == 1


@pytest.mark.slow
def test_convolutions_pooling_a_skip_and_a_delay_follow_their_equations(tmp_path):
    stream, shape = np.random.default_rng(0), (3, 5, 7)
    first, second, last = (
        stream.integers(-4, 7, s) / 8 for s in ((3, 2, 3, 3), (3, 1, 3, 3), (4, 18))
    )

    def integrating(*shape):
        return nir.IF(r=np.ones(shape), v_threshold=np.ones(shape))

    nodes = (
        nir.Conv2d((9, 7), first, (2, 1), 1, 1, 1, np.full(3, 0.125)),
        integrating(*shape),
        nir.Delay(np.full(shape, 2e-4)),
        nir.Conv2d(shape[1:], second, 1, "same", 1, 3, np.zeros(3)),
        integrating(*shape),
        nir.AvgPool2d(np.array([2, 2]), np.array([2, 2]), np.array([0, 0])),
        nir.Flatten({"input": np.array([3, 2, 3])}, 0),
        nir.Linear(last),
        integrating(4),
    )
    network = opened(written(tmp_path, *nodes, extra_edges=[("n1", "n4")]), steps=12)
    x = torch.tensor(stream.integers(0, 5, (6, 2, 9, 7)) / 8)
    voltages, sent, expected = [0, 0, 0], [torch.zeros(6, *shape).double()] * 2, []

    def fire(layer, current):
        voltage = voltages[layer] + current
        voltages[layer] = voltage * (voltage <= 1)
        return (voltage > 1).double()

    for _ in range(12):
        sent.append(fire(0, conv2d(x, torch.tensor(first), stride=(2, 1), padding=1) + 0.125))
        hidden = fire(1, conv2d(sent[-3], torch.tensor(second), padding=1, groups=3) + sent[-1])
        expected.append(fire(2, avg_pool2d(hidden, 2).flatten(1) @ torch.tensor(last).T))
    assert 0 < torch.stack(expected).mean() < 1
    assert torch.equal(simulate(network, x.numpy()).output, torch.stack(expected).float())


@pytest.mark.slow
def test_conv1d_takes_channels_by_length(tmp_path):
    weight = np.arange(-4.0, 8).reshape(2, 2, 3)
    conv = nir.Conv1d(9, weight, 2, 1, 2, 1, np.array([1.0, 2.0]))
    network = opened(written(tmp_path, conv, nir.I(r=np.ones((2, 4)))), steps=1)
    x = torch.arange(18.0).view(1, 2, 9)
    expected = conv1d(x, torch.tensor(weight).float(), torch.tensor([1.0, 2.0]), 2, 1, 2)
    assert torch.equal(simulate(network, x.numpy()).output[0], expected.flatten(1))


def test_the_sinabs_cnn_keeps_its_accuracy_in_lava(test_data, tmp_path):
    model, data = test_data / "samples/nir/cnn_sinabs.nir", test_data / "data/nmnist-small"
    report = cqp_deploy.run(model, data=data, steps=64, sparsity=0, seed=SEED, out=tmp_path)
    print(f"Lava {report.verify.accuracy:.0%}")
    assert (report.passed, report.verify.mismatches, report.stages[0].neurons) == (True, 0, 8970)
    assert report.verify.accuracy >= 0.95


def test_the_three_braille_files_are_one_network_with_snntorchs_spikes(test_data):
    paths = [test_data / "samples/nir" / name for name in BRAILLE]
    networks = [opened(path, steps=256, reset="zero") for path in paths]
    assert_same(networks[0], networks[1], rtol=0, atol=0)
    assert_same(networks[0], networks[2])

    saved = torch.load(paths[2], weights_only=True)
    raw = (np.random.default_rng(0).random((16, 256, 12)) < 0.05).astype(np.float32)
    # RSynaptic loses its immediate reset, so the loop is closed by hand around a Synaptic.
    hidden, last = (
        snn.Synaptic(
            saved[f"{n}.alpha"], saved[f"{n}.beta"], reset_mechanism="zero", reset_delay=False
        )
        for n in ("lif1", "lif2")
    )
    fired, theirs = torch.zeros(16, 38), []
    for x in torch.from_numpy(raw).transpose(0, 1):
        current = x @ saved["fc1.weight"].T + saved["fc1.bias"]
        fired = hidden(
            current + fired @ saved["lif1.recurrent.weight"].T + saved["lif1.recurrent.bias"]
        )[0]
        theirs.append(
            torch.cat([fired, last(fired @ saved["fc2.weight"].T + saved["fc2.bias"])[0]], dim=1)
        )
    assert torch.stack(theirs)[..., 38:].any()
    for network in networks:
        assert torch.equal(
            torch.cat([x.spikes for x in simulate(network, raw).layers], dim=-1),
            torch.stack(theirs),
        )


def test_braille_has_no_mismatch_in_lava(test_data, tmp_path):
    exported = cqp_deploy.export(
        test_data / "samples/nir" / BRAILLE[0], steps=255, out=tmp_path / "bundle"
    )
    print(exported.quantization.agreement)
    found = cqp_deploy.verify(exported.bundle)
    assert (found.passed, found.mismatches, found.leaked_spikes) == (True, 0, 0)
    assert exported.quantization.agreement.values > 0.9
