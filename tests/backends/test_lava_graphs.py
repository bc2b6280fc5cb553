"""Convolutions, pooling, skips and delays in real Lava."""

import json
import subprocess
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from builders import random_inputs, random_network
from circuits import with_adaptive_layers
from form_graphs import FormGraph
from graphs import SEEDS_FOR_LAVA, RandomGraph, overdriven, two_convolutions
from helpers import assert_equal_in_lava, bundled, quantized
from thresholds import exactly, with_moving_thresholds

from cqp_deploy import InputError
from cqp_deploy.backends.lava.verify.environment import lava_python
from cqp_deploy.backends.lava.verify.staging import stage
from cqp_deploy.backends.lava.verify.verify import verify_bundle
from cqp_deploy.data.dataset import Split
from cqp_deploy.ir.connections import Delay
from cqp_deploy.ir.exact_forms import exact_forms
from cqp_deploy.ir.surgery import with_layer
from cqp_deploy.search.reshaping import with_summed_output
from cqp_deploy.simulation.integer_model import simulate_chip

EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.mark.slow
@pytest.mark.parametrize("seed", SEEDS_FOR_LAVA)
def test_random_graphs_spike_alike(seed, tmp_path):
    made = RandomGraph(seed)
    found = assert_equal_in_lava(quantized(made.network, made.raw), made.raw, tmp_path)
    assert (found.single_graph_samples, found.leaked_spikes) == (4, 0)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [20, 22, 24, 26])
def test_random_graphs_that_overflow_spike_alike(seed, tmp_path):
    made = RandomGraph(seed)
    chip = overdriven(quantized(made.network, made.raw))
    found, _ = verify_bundle(bundled(chip, tmp_path), Split(made.raw, None))
    assert (found.mismatches, found.weights_differing) == (0, 0)
    assert found.synops_lava == found.synops_torch
    assert found.overflows > 0


@pytest.mark.slow
@pytest.mark.parametrize("seed", [9, 24])
def test_random_graphs_with_circuits_spike_alike(seed, tmp_path):
    made = RandomGraph(seed)
    chip = quantized(with_adaptive_layers(made.network, seed), made.raw)
    assert assert_equal_in_lava(chip, made.raw, tmp_path).leaked_spikes == 0


@pytest.mark.slow
@pytest.mark.parametrize("seed", [3, 9])
def test_random_graphs_that_count_start_charged_or_pool_currents_spike_alike(seed, tmp_path):
    made = FormGraph(seed)
    chip = quantized(made.network, made.raw, exact=exact_forms(made.network))
    found = assert_equal_in_lava(chip, made.raw, tmp_path)
    assert (found.leaked_spikes, found.overflows) == (0, 0)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 9])
def test_random_graphs_with_moving_thresholds_and_own_decays_spike_alike(seed, tmp_path):
    made = RandomGraph(seed)
    _, chip = exactly(with_moving_thresholds(made.network, seed), made.raw)
    assert assert_equal_in_lava(chip, made.raw, tmp_path).leaked_spikes == 0


def processes(folder):
    layers = json.loads((folder / "network.json").read_text())["layers"]
    return [layer["connections"]["input"]["process"] for layer in layers]


@pytest.mark.slow
@pytest.mark.parametrize(("groups", "process"), [(1, "Conv"), (128, "Sparse")])
def test_the_bundle_ships_conv_wherever_lavas_conv_can_run(groups, process, tmp_path):
    network = two_convolutions(max(3, groups), groups, side=4)
    raw = random_inputs(network, 5)
    assert_equal_in_lava(quantized(network, raw), raw, tmp_path)
    assert processes(tmp_path) == ["Conv", process]


@pytest.mark.slow
def test_a_changed_kernel_weight_fails_by_its_spikes(tmp_path):
    network = two_convolutions()
    raw = random_inputs(network, 4)
    bundle = bundled(quantized(network, raw), tmp_path)
    arrays = dict(np.load(tmp_path / "parameters.npz"))
    kernel = arrays["1.input"]
    kernel[2, :, 1, 0] = np.where(kernel[2, :, 1, 0] == 254, 252, 254)
    np.savez(tmp_path / "parameters.npz", **arrays)
    found, _ = verify_bundle(bundle, Split(raw, None))
    positions = network.layers[1].size // 3
    assert (found.weights_differing, found.first_mismatch.layer) == (3 * positions, "b")
    assert found.first_mismatch.neuron >= 2 * positions


@pytest.mark.slow
def test_a_changed_graph_is_refused_before_lava_runs(tmp_path):
    network = two_convolutions()
    raw = random_inputs(network, 2)
    bundle = bundled(quantized(network, raw), tmp_path)
    description = json.loads((tmp_path / "network.json").read_text())
    description["layers"][1]["connections"]["input"]["delay"] = 64  # Lava would hang
    (tmp_path / "network.json").write_text(json.dumps(description))
    with pytest.raises(InputError, match="a 'delay' is not that of"):
        verify_bundle(bundle, Split(raw, None))


@pytest.mark.parametrize("part", ["readout", "pattern"])
def test_a_key_that_was_added_to_the_graph_is_refused(part, tmp_path):
    network = two_convolutions()
    bundle = bundled(quantized(network, random_inputs(network, 2)), tmp_path)
    description = json.loads((tmp_path / "network.json").read_text())
    holder = description if part == "readout" else description["layers"][1]["connections"]["input"]
    holder[part]["added"] = 1
    (tmp_path / "network.json").write_text(json.dumps(description))
    with pytest.raises(InputError, match=f"'{part}' is not that of"):
        stage(bundle, tmp_path / "staged", trust_program=False)


def test_a_delay_that_was_added_to_the_parameters_must_be_in_range(tmp_path):
    network = random_network()
    bundle = bundled(quantized(network, random_inputs(network, 2)), tmp_path)
    arrays = dict(np.load(tmp_path / "parameters.npz"))
    np.savez(tmp_path / "parameters.npz", **arrays, **{"1.input.delay": np.array([64])})
    with pytest.raises(InputError, match="has a delay outside"):
        stage(bundle, tmp_path / "staged", trust_program=False)


def delayed_chain(delay, bias, **kind):
    """Its hidden neurons fire on their bias alone, so no gap between samples would be enough."""
    network = random_network(**kind)
    first, second = network.layers
    network = with_layer(network, 0, replace(first, bias=first.bias + bias))
    late = replace(second.incoming[0], delay=Delay.of(delay))
    return with_layer(network, 1, replace(second, incoming=(late,)))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("delay", "bias", "kind"),
    [
        (5, 1.5, {"steps": 11}),
        (torch.arange(16) % 7, 0.5, {"steps": 10, "reset": "subtract", "membrane_decay": 1.0}),
        (63, 0.3, {"steps": 65, "synaptic_decay": 0.98, "encoding": "spikes"}),
    ],
    ids=["bias above the threshold", "by source, reset by subtraction", "longest, slow current"],
)
def test_no_spike_reaches_the_next_sample_through_a_delay(delay, bias, kind, tmp_path):
    network = delayed_chain(delay, bias, **kind)
    raw = random_inputs(network, 3)
    chip = quantized(network, raw)
    alone = simulate_chip(chip, raw)
    assert chip.period == chip.steps + int(torch.as_tensor(delay).max())
    assert alone.layers[0].spikes[chip.steps - 1].any()
    assert alone.output.any()
    assert assert_equal_in_lava(chip, raw, tmp_path).leaked_spikes == 0


@pytest.mark.slow
def test_a_leak_through_a_delay_does_not_pass(tmp_path):
    network = delayed_chain(5, 1.5, steps=11)
    raw = random_inputs(network, 3)
    chip = quantized(network, raw)
    unflushed = replace(chip.layers[0], incoming=chip.layers[0].incoming[:1])
    chip = replace(chip, layers=(unflushed, chip.layers[1]))
    found, _ = verify_bundle(bundled(chip, tmp_path), Split(raw, None))
    assert (found.passed, found.mismatches) == (False, 0)
    assert found.leaked_spikes > 0


@pytest.mark.slow
@pytest.mark.parametrize("graph", ["skips", "image out", "sums"])
def test_programs_for_format_1_run_a_graph(graph, tmp_path):
    """Both programs are those that the first release shipped, byte for byte."""
    network = RandomGraph(8).network if graph == "skips" else two_convolutions()
    if graph == "sums":
        network = with_summed_output(random_network())
        assert network.layers[-1].only_sums
    raw = (random_inputs(network, 200) - 0.5) * np.geomspace(0.1, 30, 200, dtype=np.float32)[
        :, None
    ]
    chip = quantized(network, raw)
    raw = raw[np.unique(simulate_chip(chip, raw).answers, return_index=True)[1][:5]]
    np.save(tmp_path / "samples.npy", raw)
    folder = bundled(chip, tmp_path / "bundle").folder
    expected = simulate_chip(chip, raw).answers.tolist()
    assert len(set(expected)) > 1
    for program in ([EXAMPLES / "own_lava_program.py", folder], [folder / "run.py"]):
        command = [lava_python(), "-B", *program, tmp_path / "samples.npy"]
        done = subprocess.run(command, capture_output=True, text=True, timeout=120, cwd=tmp_path)
        assert list(map(int, done.stdout.split())) == expected, done.stderr
