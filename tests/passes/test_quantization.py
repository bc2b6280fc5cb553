from dataclasses import replace

import numpy as np
import pytest
import torch
from builders import SEED, connection, first_weight, random_inputs, random_network
from helpers import LAVA, assert_equal_in_lava, quantized, workbench

from cqp_deploy import CheckError
from cqp_deploy.data.dataset import Split
from cqp_deploy.ir.chip import ChipLayer, ChipNetwork
from cqp_deploy.ir.connections import INPUT
from cqp_deploy.ir.input_coding import InputCoding
from cqp_deploy.ir.neurons.chip import ChipLif
from cqp_deploy.ir.neurons.lif import Lif
from cqp_deploy.ir.storage import network_bytes
from cqp_deploy.ir.surgery import with_layer, with_unit_thresholds
from cqp_deploy.passes.adapt import adapt
from cqp_deploy.passes.quantize.audit import agreement
from cqp_deploy.passes.quantize.calibrate import calibrate
from cqp_deploy.passes.quantize.quantize import quantize, tune_through_chip
from cqp_deploy.passes.quantize.rounding import to_chip
from cqp_deploy.simulation.float_model import simulate
from cqp_deploy.simulation.integer_model import run_reference, simulate_chip
from cqp_deploy.simulation.scoring import score


def one_neuron(weight, du, dv, threshold, steps, bias=0, bias_exponent=0):
    def single(value):
        return torch.tensor([value], dtype=torch.int32)

    synapse = connection(0, single(weight)[None])
    neuron = ChipLif(single(du), single(dv), threshold, single(bias), bias_exponent)
    layer = ChipLayer("one", (1,), (synapse,), neuron)
    period = 1 << (steps - 1).bit_length()
    return ChipNetwork(
        InputCoding.whole("spikes", (1,)), steps, (layer,), input_levels=None, period=period
    )


def audited(network):
    split = Split(random_inputs(network, 100), None)
    return quantize(network, workbench(split), fine_tune=False)


def test_the_integer_model_reproduces_a_trace_recorded_on_loihi_2(test_data):
    sent, voltage, spikes = np.loadtxt(
        test_data / "samples/nir/lif_lava_loihi_fixed.csv", delimiter=","
    ).T
    chip = one_neuron(weight=10, du=4095, dv=163, threshold=25, steps=len(sent) - 1)
    ours = run_reference(chip, sent[None, :, None])[0].layers[0]
    fired, level = (values[: chip.steps, 0, 0].numpy() for values in (ours.spikes, ours.voltage))
    assert fired.sum() == 4
    assert np.array_equal(fired, spikes[1:])
    # On the step of a spike the chip reads 128, where the simulator has reset to 0.
    assert np.array_equal(np.where(fired, 128, level), voltage[1:])


@pytest.mark.slow
def test_a_voltage_exactly_at_the_threshold_does_not_fire(tmp_path):
    chip, raw = one_neuron(weight=10, du=4095, dv=0, threshold=20, steps=4), np.ones((1, 4, 1))
    assert simulate_chip(chip, raw).output.flatten().tolist() == [0, 0, 1, 0]
    assert_equal_in_lava(chip, raw, tmp_path)


@pytest.mark.slow
def test_the_largest_bias_mantissa_stays_positive(tmp_path):
    chip = one_neuron(weight=2, du=4095, dv=0, threshold=5000, steps=4, bias=4095, bias_exponent=5)
    assert simulate_chip(chip, np.ones((1, 4, 1))).output.flatten().tolist() == [0, 0, 1, 0]
    assert_equal_in_lava(chip, np.ones((1, 4, 1)), tmp_path)


@pytest.mark.parametrize(
    "kind",
    [
        {},
        {"reset": "subtract"},
        {"reset": "subtract-immediate", "encoding": "spikes"},
        {"reset": "none", "encoding": "rate"},
        {"synaptic_decay": 0.6, "recurrent": True, "readout": True, "encoding": "spikes"},
        {"membrane_decay": 0.0},
        {"membrane_decay": 1.0},
    ],
    ids=str,
)
def test_integers_follow_floats_closely_and_leave_them_untouched(kind):
    network = random_network(**kind)
    before, raw = network_bytes(network), random_inputs(network, 200)
    chip = quantized(network, raw)
    split = Split(raw, None)
    adapted, _ = adapt(network, split, LAVA, graded=True, keep_subtract=True)
    with_fractions = to_chip(adapted, calibrate(adapted, split, LAVA, rounding_proof=False))
    assert agreement(network, with_fractions, split).spikes > 0.85
    assert agreement(network, chip, split).spikes > 0.7
    assert not any(sum(vars(seen).values()) for seen in run_reference(chip, raw)[1])
    assert network_bytes(network) == before


@pytest.mark.parametrize("threshold", [0.001, 100.0, torch.linspace(0.5, 2, 16)])
def test_any_threshold_is_converted_and_its_scale_shown(threshold):
    network = random_network()
    first, neurons = (
        network.layers[0],
        Lif.of(16, membrane_decay=0.9, threshold=threshold, reset="zero"),
    )
    size = neurons.threshold
    network = with_layer(
        network,
        0,
        replace(
            first.with_matrix(first.matrix * size[:, None]), neuron=neurons, bias=first.bias * size
        ),
    )
    result = audited(with_unit_thresholds(network))
    assert agreement(network, result.chip, Split(random_inputs(network), None)).spikes > 0.9
    assert result.report.layers[0].scale == result.chip.layers[0].neuron.threshold > 100


@pytest.mark.slow
def test_sending_the_input_once_gives_the_same_spikes(tmp_path):
    network, raw = random_network(), random_inputs(random_network(), 50)
    once = quantized(replace(network, coding=replace(network.coding, send_once=True)), raw)
    held, repeated = (
        simulate_chip(chip, raw).layers[0].spikes for chip in (once, quantized(network, raw))
    )
    assert (held != repeated).sum() <= 0.01 * repeated.sum()  # u loses 1/4096 a step
    assert simulate_chip(once, raw).sent_by(INPUT)[1:].sum() == 0
    assert_equal_in_lava(once, raw, tmp_path)


@pytest.mark.slow
def test_an_outlier_and_one_signed_layers_reach_lava_unchanged(tmp_path):
    network = random_network((12, 16, 8, 4))
    first, second, third = network.layers
    outlier = first.matrix.clone()
    outlier[0, 0] = 300
    layers = (
        first.with_matrix(outlier),
        second.with_matrix(second.matrix.abs()),
        third.with_matrix(-third.matrix.abs()),
    )
    result = audited(replace(network, layers=layers))
    report = result.report.layers[0]
    assert report.zeroed == int((first_weight(result.chip.layers[0]) == 0).sum()) > 96
    assert report.sparsity == pytest.approx(report.zeroed / outlier.numel())
    assert any("'fc1' loses" in warning for warning in result.report.warnings)
    assert_equal_in_lava(result.chip, random_inputs(network), tmp_path, sparse=True)


def test_clipped_weights_are_counted():
    network = random_network((300, 200, 4))
    first_weight(network.layers[0])[0, 0] = 0.8
    report = audited(network).report.layers[0]
    assert report.clipped >= 1
    assert sum(report.histogram) == 300 * 200


def test_an_empty_layer_is_an_error_and_a_silent_one_a_warning():
    network = random_network()
    last = network.layers[1]
    with pytest.raises(CheckError, match="'fc2' has no synapses"):
        audited(with_layer(network, 1, last.with_matrix(0 * last.matrix)))
    silent = audited(with_layer(network, 1, replace(last, bias=last.bias - 100)))
    assert "'fc2' never fires" in silent.chip.history.notes[-1]


def test_tuning_through_the_chip_wins_back_what_coarse_weights_lose(trained, digits):
    network, _ = adapt(trained, digits.train, LAVA, graded=True, keep_subtract=True)
    fine = calibrate(network, digits.train, LAVA)
    # A weight step of two thirds of the threshold rounds most of the middle layer to 0.
    middle = replace(fine.layers[1], scale=96.0, exponents=(5,))
    coarse, tuned = replace(fine, layers=(fine.layers[0], middle, fine.layers[2])), network
    for _ in range(6):
        tuned = tune_through_chip(tuned, coarse, workbench(digits, SEED))
    before, after = (score(to_chip(n, coarse), digits.train) for n in (network, tuned))
    assert before + 0.1 < after


@pytest.mark.slow
def test_many_decays_become_a_few_processes(tmp_path):
    network = random_network(recurrent=True)
    layers = tuple(
        replace(
            x,
            neuron=Lif.of(x.size, membrane_decay=torch.linspace(0.5, 0.95, x.size), reset="zero"),
        )
        for x in network.layers
    )
    raw = random_inputs(network, 9)
    chip = quantized(replace(network, layers=layers), raw)
    assert [len(layer.neuron.dv.unique()) for layer in chip.layers] == [4, 4]
    assert "16 different decays became 4" in chip.history.notes[0]
    assert_equal_in_lava(chip, raw, tmp_path)


def test_rate_coding_of_signed_input_keeps_the_mean_current():
    network = random_network(steps=4000, membrane_decay=0.0, readout=True, sizes=(12, 4))
    raw = 5 * random_inputs(network, 8) - 2
    rated, _ = adapt(network, Split(raw, None), LAVA, graded=False, keep_subtract=True)
    assert rated.coding.encoding == "rate"
    torch.testing.assert_close(
        *(simulate(n, raw).scores / 4000 for n in (rated, network)), atol=0.15, rtol=0
    )
