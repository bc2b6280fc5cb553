"""The input sent once, and layers spread over cores."""

from dataclasses import replace

import pytest
import torch
from builders import SEED, random_chip, random_inputs, random_network
from graphs import two_convolutions
from helpers import assert_equal_in_lava, quantized, run_program

import cqp_deploy
from cqp_deploy import InputError
from cqp_deploy.backends.bundle import open_bundle
from cqp_deploy.data.dataset import Split
from cqp_deploy.hardware.costs.objective import priced_for
from cqp_deploy.hardware.fit.check import ChipLimits
from cqp_deploy.hardware.fit.placement import place
from cqp_deploy.ir.storage import save_network
from cqp_deploy.ir.topology import Topology
from cqp_deploy.passes.spread import spread
from cqp_deploy.simulation.integer_model import simulate_chip


def test_a_static_input_is_sent_once_but_not_under_the_papers_recipe(
    exported, model_file, tmp_path
):
    assert open_bundle(exported).chip.coding.send_once
    cost = cqp_deploy.energy(exported).profiles["loihi2"]
    assert cost.layers[0].synops < cost.baseline.layers[0].synops / 8
    cqp_deploy.run(model_file, recipe="paper", sparsity=0, subtract="convert", out=tmp_path)
    assert not open_bundle(tmp_path).chip.coding.send_once


def test_it_is_sent_on_every_step_where_its_slow_leak_would_change_the_answers(tmp_path):
    """Output 1 has the input, and output 0 a bias that the leaked input falls below."""
    network = random_network((1, 2), steps=1024, membrane_decay=1.0)
    layer = replace(
        network.layers[0].with_matrix(torch.tensor([[0.0], [0.0525]])),
        bias=torch.tensor([0.049, 0.0]),
    )
    save_network(replace(network, layers=(layer,)), tmp_path / "model")
    raw = 1 + random_inputs(network, 12) / 100
    done = cqp_deploy.export(tmp_path / "model", data=raw, out=tmp_path / "bundle")
    assert not open_bundle(done.bundle).chip.coding.send_once
    assert any("sending it once cost accuracy" in note for note in done.notes)


def wide_chip():
    network = random_network((200, 96, 48, 5), reset="subtract", recurrent=False)
    return quantized(network, raw := random_inputs(network, 9)), raw


def test_each_objective_is_best_at_its_own_and_the_cores_can_be_bounded(loihi2):
    chip, raw = wide_chip()
    found = {
        objective: spread(chip, Split(raw, None), ChipLimits(loihi2), objective)[2].chosen
        for objective in ("dynamic", "total", "latency")
    }
    assert found["dynamic"].cores == 3 < found["total"].cores
    assert found["latency"].latency_seconds < found["dynamic"].latency_seconds / 2
    assert found["total"].total_joules == min(point.total_joules for point in found.values())
    assert spread(chip, Split(raw, None), ChipLimits(loihi2, 6), "latency")[2].chosen.cores == 6


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["recurrent", "convolutional"])
def test_parts_are_processes_on_cores_of_their_own_and_change_no_spike(kind, loihi2, tmp_path):
    network = (
        two_convolutions(5)
        if kind == "convolutional"
        else random_network((9, 7, 4), recurrent=True)
    )
    raw = random_inputs(network, 6)
    whole = quantized(network, raw)
    chip = replace(whole, layers=(replace(whole.layers[0], parts=3), *whole.layers[1:]))
    assert simulate_chip(chip, raw).output.equal(simulate_chip(whole, raw).output)
    placed = place(Topology.of(chip), loihi2).layers[0]
    assert (placed.core_of == chip.layers[0].processes.numpy()).all()
    assert placed.cores == 3
    assert_equal_in_lava(chip, raw, tmp_path / "bundle")
    count = "from lava_graph import load; print(len(load().build().layers[0].populations))"
    (tmp_path / "bundle/run.py").write_text(count)
    assert run_program(tmp_path / "bundle").stdout == "3\n"


def test_a_layer_whose_readers_round_their_sums_is_not_spread(loihi2):
    chip = random_chip((200, 96, 5))
    reader = replace(chip.layers[1].incoming[0], exponent=-4)
    chip = replace(chip, layers=(chip.layers[0], replace(chip.layers[1], incoming=(reader,))))
    found, _, _ = spread(chip, Split(random_inputs(chip), None), ChipLimits(loihi2), "latency")
    assert found is chip


@pytest.mark.slow
def test_run_reports_the_spread(tmp_path, cli):
    report = cqp_deploy.run(
        hidden=[96, 32], sparsity=0, objective="latency", max_cores=8, seed=SEED, out=tmp_path
    )
    cost, page = report.energy.profiles["loihi2"], (tmp_path / "report.html").read_text()
    assert (report.passed, report.verify.mismatches) == (True, 0)
    assert 3 < report.spreading.chosen.cores == cost.cores == cqp_deploy.check(tmp_path).cores <= 8
    assert len(cost.core_shares) == cost.cores
    assert 0 < min(cost.core_shares) < max(cost.core_shares) < 1
    assert "Each placement tried" in page
    with pytest.raises(InputError, match="--format lava"):
        cqp_deploy.export(tmp_path / "deployed.safetensors", format="netx", objective="total")


def test_for_latency_a_neuron_is_worth_more_synapses_than_for_dynamic_energy(loihi2):
    def ratio(objective):
        energy = priced_for(loihi2, objective, 4).energy_pj
        return energy.neuron_active.value / energy.synop_sparse.value

    assert ratio("dynamic") < ratio("total") < ratio("latency") == pytest.approx(9.7 / 1.03)


def test_optimize_chooses_by_the_objective(model_file, tmp_path):
    found = cqp_deploy.optimize(model_file, max_drop=5, objective="latency", out=tmp_path)
    frontier = [point.latency_seconds for point in found.optimization.frontier]
    assert frontier == sorted(frontier)
    assert (
        found.optimization.chosen.latency_seconds < found.optimization.points[0].latency_seconds / 2
    )
    assert found.verify.mismatches == 0
