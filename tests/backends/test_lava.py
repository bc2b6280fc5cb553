import json
from dataclasses import replace

import numpy as np
import pytest
import torch
from builders import random_chip, random_inputs, random_network, with_exponent
from helpers import assert_equal_in_lava, bundled, contents, quantized, run_program

import cqp_deploy
from cqp_deploy import InputError
from cqp_deploy.backends.backend import sha256
from cqp_deploy.backends.bundle import open_bundle
from cqp_deploy.backends.lava.verify import sizing
from cqp_deploy.backends.lava.verify.verify import verify_bundle
from cqp_deploy.data.dataset import Split
from cqp_deploy.ir.neurons.chip import ChipIntegrator, ChipLif
from cqp_deploy.simulation.integer_model import run_reference, simulate_chip


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(8))
def test_random_networks_spike_alike(seed, tmp_path):
    stream = np.random.default_rng(seed)
    chip = random_chip(
        stream.integers(1, 40, stream.integers(2, 5)).tolist(),
        seed=seed,
        steps=[1, 2, 3, 4, 7, 8, 9, 16][seed],
        encoding=["direct", "rate", "spikes"][seed % 3],
        density=[1.0, 0.3][seed % 2],
        roles=[role for role in ("recurrent", "reset", "bias", "flush") if stream.random() < 0.4],
    )
    assert_equal_in_lava(chip, random_inputs(chip, 130 if seed == 1 else 11), tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "exponent"), [(0, 0), (1, 3), (2, 7)])
def test_networks_that_overflow_and_saturate_spike_alike(seed, exponent, tmp_path):
    chip = random_chip((60, 30, 8), seed=seed, steps=16)
    layers = tuple(
        replace(
            with_exponent(layer, max(exponent, 7 * index)),
            neuron=(ChipLif if index == 0 or seed > 0 else ChipIntegrator)(
                layer.neuron.du // 100,
                layer.neuron.dv // 100,
                131_071 - 50_000 * index,
                layer.neuron.bias,
                layer.neuron.bias_exponent,
            ),
        )
        for index, layer in enumerate(chip.layers)
    )
    chip, raw = replace(chip, layers=layers), 2 * random_inputs(chip, 9) - 1
    recording, overflows = run_reference(chip, raw)
    assert min(vars(overflows[0]).values()) > 0
    assert recording.layers[0].spikes.any()
    assert assert_equal_in_lava(chip, raw, tmp_path).overflows > 0


@pytest.mark.slow
@pytest.mark.parametrize(
    "kind",
    [
        {"reset": "subtract", "steps": 7},
        {"synaptic_decay": 0.7, "recurrent": True, "readout": True, "encoding": "spikes"},
    ],
    ids=["subtract", "recurrent readout"],
)
def test_a_spike_on_the_last_step_counts_and_stays_out_of_the_next_sample(kind, tmp_path):
    network = random_network(**kind)
    raw = random_inputs(network, 120)
    chip = quantized(network, raw)
    assert simulate_chip(chip, raw).layers[0].spikes[chip.steps - 1].any()
    assert assert_equal_in_lava(chip, raw, tmp_path).leaked_spikes == 0


@pytest.mark.slow
def test_spikes_that_do_leak_are_counted(tmp_path):
    chip = random_chip(roles=("recurrent",))
    assert assert_equal_in_lava(chip, random_inputs(chip, 3), tmp_path).leaked_spikes > 0


def change_array(bundle, name, change):
    arrays = dict(np.load(bundle / "parameters.npz"))
    change(arrays[name])
    np.savez(bundle / "parameters.npz", **arrays)


def change_weight(bundle):
    change_array(bundle, "0.input", lambda w: w.__setitem__((3, 28), 254 if w[3, 28] < 0 else -256))


def change_decay(bundle):
    change_array(bundle, "0.dv", lambda decays: decays.__setitem__(3, 3000))


def change_threshold(bundle):
    description = json.loads((bundle / "network.json").read_text())
    description["layers"][0]["vth"] += description["layers"][0]["vth"] // 20
    (bundle / "network.json").write_text(json.dumps(description))


@pytest.mark.parametrize("change", [change_weight, change_decay, change_threshold])
def test_one_changed_parameter_fails_by_its_spikes(bundle, cli, change):
    change(bundle)
    manifest = json.loads((bundle / "bundle.json").read_text())
    manifest["sha256"] = {name: sha256(bundle / name) for name in manifest["sha256"]}
    (bundle / "bundle.json").write_text(json.dumps(manifest))
    result = cli("verify", bundle, "--samples", 50, "--json")
    found = json.loads(result.stdout)
    assert (result.exit_code, found["changed_files"]) == (1, [])
    assert found["mismatches"] > 0
    assert found["first_mismatch"]["layer"] == "fc1"
    assert change is change_threshold or found["first_mismatch"]["neuron"] == 3
    assert "First mismatch" in result.stderr


@pytest.mark.slow
def test_lavas_count_comes_from_the_weights_that_it_ran_with(tmp_path):
    chip = random_chip((12, 4))
    bundle = bundled(chip, tmp_path)
    change_array(
        tmp_path, "0.input", lambda weights: weights.__setitem__((0, 0), 1)
    )  # Lava floors it to 0
    found, _ = verify_bundle(bundle, Split(np.ones((1, 12), np.float32), None))
    assert (found.synops_torch - found.synops_lava, found.weights_differing) == (chip.steps, 1)


def test_an_edited_program_is_run_only_on_trust(bundle, tmp_path):
    with (bundle / "lava_graph.py").open("a") as file:
        file.write(f"\nPath({str(tmp_path / 'ran')!r}).touch()\n")
    with pytest.raises(InputError, match="--trust-program"):
        cqp_deploy.verify(bundle, samples=1)
    assert not (tmp_path / "ran").exists()
    assert cqp_deploy.verify(bundle, samples=1, trust_program=True).changed_files == [
        "lava_graph.py"
    ]
    assert (tmp_path / "ran").exists()


@pytest.mark.slow
@pytest.mark.parametrize("readout", [False, True])
def test_the_bundle_runs_alone_on_whole_samples(tmp_path, readout):
    network = random_network((5, 16, 4), readout=readout)
    coding = replace(network.coding, sample_shape=(3, 4), kept=np.array([0, 2, 5, 7, 11]))
    raw = np.random.default_rng(0).random((8, 3, 4)) * 4 - 2
    chip = quantized(replace(network, coding=coding), raw)
    np.save(tmp_path / "samples.npy", raw)
    done = run_program(bundled(chip, tmp_path / "bundle").folder, "samples.npy")
    expected = simulate_chip(chip, raw).scores.argmax(dim=1)
    assert len(expected.unique()) > 1
    assert torch.tensor(list(map(int, done.stdout.split()))).equal(expected), done.stderr


SIDE_BY_SIDE = """
import sys
import numpy as np
from lava.magma.core.run_configs import Loihi2SimCfg
from lava.proc.io import sink, source
from lava_graph import load

model, raw, shared = load(), np.load("samples.npy"), sys.argv[1] == "True"
graph, steps = model.build(len(raw), share_weights=shared), model.run_steps(1)
feed = source.RingBuffer(data=model.messages(raw).reshape(model.period, -1).T)
output = sink.RingBuffer(shape=graph.output.shape, buffer=steps)
if shared:
    graph.connect_input(feed.s_out)
else:
    feed.s_out.connect(graph.input_ports)
graph.output.connect(output.a_in)
model.run(graph, feed, steps, Loihi2SimCfg(select_tag="fixed_pt"))
np.save("scores.npy", model.decode(output.data.get()).reshape(len(raw), -1))
feed.stop()
print(graph.layers[0].connections[0].process.weights.shape)
"""


@pytest.mark.slow
@pytest.mark.parametrize(("shared", "held"), [(False, (80, 60)), (True, (16, 12))])
def test_a_program_can_run_copies_side_by_side(tmp_path, shared, held):
    chip = random_chip(roles=("recurrent", "bias"))
    raw = random_inputs(chip, 5)
    np.save(tmp_path / "samples.npy", raw)
    folder = bundled(chip, tmp_path / "bundle").folder
    (folder / "run.py").write_text(SIDE_BY_SIDE)
    done = run_program(folder, str(shared))
    assert done.stdout.strip() == str(held), done.stderr
    expected = simulate_chip(chip, raw).scores
    assert len(expected.unique(dim=0)) > 1
    assert np.load(tmp_path / "scores.npy").tolist() == expected.tolist()


def test_shared_weights_allow_more_copies_while_their_values_fit():
    chip = random_chip((500, 400, 10))
    shared, repeated = (sizing.copies(chip, 8000, shares) for shares in (True, False))
    assert (shared, repeated) == (200, 19)
    assert sizing.copies(chip, 360, True) == 100  # so that most samples follow another
    assert sizing.copies(random_chip((500, 400, 10), steps=256), 8000, True) == 34


def test_the_hardware_path_says_what_is_missing(bundle):
    done = run_program(bundle, "--hardware")
    assert done.returncode == 3
    assert "needs Intel's Lava extension" in done.stderr


@pytest.mark.slow
def test_the_same_seed_gives_the_same_bundle(tmp_path):
    for name, seed in (("first", 1), ("again", 1), ("other", 2)):
        cqp_deploy.prune(hidden=[12], epochs=1, seed=seed, out=tmp_path / "model")
        cqp_deploy.export(tmp_path / "model", seed=seed, out=tmp_path / name)
    assert (
        contents(tmp_path / "first") == contents(tmp_path / "again") != contents(tmp_path / "other")
    )


@pytest.mark.slow
def test_test_data_steers_nothing(digits, tmp_path):
    train = (digits.train.inputs, digits.train.labels)
    tests = [
        (digits.test.inputs, digits.test.labels),
        (digits.test.inputs[::-1] / 2, digits.test.labels),
    ]
    for number, test in enumerate(tests):
        cqp_deploy.run(data={"train": train, "test": test}, hidden=[12], out=tmp_path / str(number))
    assert contents(tmp_path / "0/bundle") == contents(tmp_path / "1/bundle")


def test_loihi_1_gets_spike_coded_input_and_is_verified(easy_model, tmp_path):
    report = cqp_deploy.run(easy_model, target="loihi1", sparsity=0, out=tmp_path)
    chip = open_bundle(tmp_path).chip
    assert (chip.coding.encoding, chip.input_levels) == ("rate", None)
    assert report.passed
    assert report.verify.accuracy > 0.9
