"""Lava, Loihi 2 and Loihi 1 each round a fractional product in their own way."""

from dataclasses import replace
from fractions import Fraction
from math import floor

import numpy as np
import pytest
import torch
from builders import connection, random_chip, random_inputs, random_network, with_exponent
from graphs import RandomGraph
from helpers import bundled, quantized
from hypothesis import given, settings
from hypothesis import strategies as st

import cqp_deploy
from cqp_deploy.backends.lava.verify.verify import verify_bundle
from cqp_deploy.data.dataset import Split
from cqp_deploy.ir.history import History
from cqp_deploy.ir.storage import save_network
from cqp_deploy.reporting.views import sections
from cqp_deploy.simulation.integer_model import accumulate, run_reference, simulate_chip

RULES = ("lava", "loihi2", "loihi1")

# Recorded on a Loihi 2, in Lava's tutorials/lava_va/Tutorial01-Fixed_point_dot_product.ipynb.
GAINS, X, Y = [1, 4, 16, 64, 256], [40, 30, 20, 10], [50, -50, 20, -20]
W = [[102, 114, 102, 102], [114, 102, -128, -128], [-90, -64, -52, -38]]
V = [[38, 0, 76, -64], [-64, -26, 102, 88], [50, -128, -52, -90]]
W_X = [[83, 331, 1321, 5280, 21120], [30, 119, 473, 1890, 7560], [-54, -218, -868, -3470, -13880]]
W_X_V_Y = [[120, 478, 1909, 7630, 30520], [17, 69, 271, 1080, 4320], [22, 83, 340, 1360, 5440]]


@pytest.mark.parametrize(("rule", "reproduced"), [("loihi2", 30), ("lava", 13)])
def test_the_outputs_that_a_chip_recorded(rule, reproduced):
    def product(weights, inputs):
        signal = torch.outer(torch.tensor(GAINS), torch.tensor(inputs)).float()
        synapses = connection(0, torch.tensor(weights, dtype=torch.int32), exponent=-7)
        return accumulate(synapses, signal, float(signal.abs().max()), rule).T

    ours = torch.cat([product(W, X), product(W, X) + product(V, Y)])
    assert int((ours == torch.tensor(W_X + W_X_V_Y)).sum()) == reproduced


@pytest.mark.parametrize("busy", [0.0, 0.1, 1.0])
@pytest.mark.parametrize(("targets", "sources"), [(10, 37), (64, 300)])
@pytest.mark.parametrize("largest", [1, 200, 9000])
def test_sums_are_exact_however_many_sources_send(busy, targets, sources, largest):
    random = np.random.default_rng(0)
    weights = random.integers(-256, 256, (targets, sources))
    signal = random.integers(-largest, largest + 1, (3, 7, sources))
    signal *= random.random(signal.shape) < busy
    signal[-1, -1] = largest  # a sample in which all send
    synapses = connection(0, torch.from_numpy(weights).int(), exponent=0)
    found = accumulate(synapses, torch.from_numpy(signal).float(), largest)
    assert found.tolist() == (signal @ weights.T).tolist()


@settings(derandomize=True, deadline=None, max_examples=100, database=None)
@given(
    st.lists(st.tuples(st.integers(-128, 127), st.integers(-32767, 32767)), min_size=1, max_size=6),
    st.integers(-8, 2),
)
def test_each_rule_is_its_definition(pairs, exponent):
    weights, inputs = [2 * w for w, _ in pairs], [x for _, x in pairs]
    scaled = [w * Fraction(2) ** exponent for w in weights]
    products = [w * x for w, x in zip(scaled, inputs, strict=True)]
    wanted = {
        "lava": floor(sum(products)),
        "loihi2": sum(floor(abs(p) + Fraction(1, 2)) * (1 if p > 0 else -1) for p in products),
        "loihi1": sum(floor(w) * x for w, x in zip(scaled, inputs, strict=True)),
    }
    synapses = connection(0, torch.tensor([weights], dtype=torch.int32), exponent=exponent)
    signal = torch.tensor([inputs]).float()
    assert {rule: int(accumulate(synapses, signal, 32767, rule)) for rule in RULES} == wanted


def spikes_by_rule(chip, raw):
    """From both forms of the integer model, with the last layer's voltages."""
    found = []
    for ruled in (replace(chip, rule=rule) for rule in RULES):
        fused, (plain, _) = simulate_chip(ruled, raw), run_reference(ruled, raw)
        assert fused.layers[-1].voltage.equal(plain.layers[-1].voltage)
        found.append(torch.cat([layer.spikes for layer in fused.layers], dim=-1))
    return found


@settings(derandomize=True, deadline=None, max_examples=30, database=None)
@given(
    seed=st.integers(0, 1000),
    encoding=st.sampled_from(["direct", "rate"]),
    reset=st.sampled_from(["zero", "subtract", "subtract-immediate"]),
    synaptic_decay=st.sampled_from([0.0, 0.7]),
    recurrent=st.booleans(),
    gain=st.sampled_from([0.5, 3, 40]),
)
def test_an_export_spikes_alike_under_every_rule(gain, **form):
    if form["reset"] != "zero":
        form["synaptic_decay"] = 0.0
    network = random_network((30, 20, 6), **form)
    raw = random_inputs(network) * (gain if form["encoding"] == "direct" else 1)
    chip = quantized(network, raw)
    lava, *chips = spikes_by_rule(chip, raw)
    assert chip.rounding_proof
    assert lava.any()
    assert all(map(lava.equal, chips))


@pytest.mark.parametrize("seed", range(10))
def test_a_graph_spikes_alike_under_every_rule(seed):
    made = RandomGraph(seed)
    chip = quantized(made.network, made.raw)
    lava, *chips = spikes_by_rule(chip, made.raw)
    assert chip.rounding_proof
    assert all(map(lava.equal, chips))


def with_fractions():
    chip = random_chip((40, 30, 6), steps=8)
    return replace(chip, layers=(with_exponent(chip.layers[0], -7), chip.layers[1]))


def test_an_exponent_of_minus_7_does_not():
    chip = with_fractions()
    lava, loihi2, loihi1 = spikes_by_rule(chip, random_inputs(chip, 200))
    assert not chip.rounding_proof
    assert not any((lava.equal(loihi2), lava.equal(loihi1), loihi2.equal(loihi1)))


def test_a_low_exponent_is_harmless_where_the_weights_are_whole_all_the_same():
    chip = with_fractions()
    first = chip.layers[0].incoming[0]
    whole = replace(chip.layers[0], incoming=(replace(first, weight=first.weight // 128 * 128),))
    assert replace(chip, layers=(whole, chip.layers[1])).rounding_proof


@pytest.mark.slow
def test_the_verdict_gives_both_scores_where_a_bundle_is_not_rounding_proof(tmp_path):
    chip = with_fractions()
    raw = random_inputs(chip, 300)
    labels = simulate_chip(chip, raw).answers
    on_chip = simulate_chip(replace(chip, rule="loihi2"), raw).answers
    found, _ = verify_bundle(bundled(chip, tmp_path), Split(raw, labels.numpy()))
    assert (found.passed, found.rounding_proof, found.accuracy) == (True, False, 1)
    assert found.chip_rule.accuracy == (on_chip == labels).double().mean() < 1
    (line,) = (fact.text for fact in sections(found)[-1].parts[0] if fact.name == "Rounding")
    assert f"it scores {found.chip_rule.accuracy:.2%}, against 100.00%" in line


def test_the_default_export_is_rounding_proof(exported):
    found = cqp_deploy.verify(exported, samples=5)
    assert (found.rounding_proof, found.chip_rule) == (True, None)
    with np.load(exported / "parameters.npz") as arrays:
        assert not (arrays["0.input"] % 2).any()


@pytest.mark.slow
@pytest.mark.parametrize("inputs", [300, 3000])
def test_the_proof_is_given_up_where_it_would_lose_the_answers(inputs, tmp_path):
    """One neuron sums all inputs, which leaves whole weights only a few input levels."""
    raw = np.random.default_rng(0).random((400, inputs), dtype=np.float32)
    network = random_network((inputs, 4), readout=True, steps=1, membrane_decay=0.0)
    weight = network.layers[0].matrix - network.layers[0].matrix.mean(dim=1, keepdim=True)
    weight[0] = -weight.max()
    layer = replace(network.layers[0].with_matrix(weight), bias=torch.zeros(4))
    ours = History(trained=True)  # someone's own weights would get second synapses instead
    save_network(replace(network, layers=(layer,), history=ours), tmp_path / "model")
    done = cqp_deploy.export(tmp_path / "model", data=raw, out=tmp_path / "bundle")
    assert (done.rounding_proof, done.chip_rule.rule) == (False, "loihi2")
    assert done.quantization.agreement.decisions > 0.9
    assert any("Rounding-proof weights would have lost" in note for note in done.notes)
