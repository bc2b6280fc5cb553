"""Pruning of convolutions, and across skips."""

from pathlib import Path

import numpy as np
import pytest
from builders import SEED
from graphs import RandomGraph
from helpers import LAVA, workbench

import cqp_deploy
from cqp_deploy.backends.lava.adapting import with_relays
from cqp_deploy.data.dataset import Split
from cqp_deploy.hardware.costs.meter import measure
from cqp_deploy.hardware.fit.check import ChipLimits
from cqp_deploy.hardware.fit.placement import place
from cqp_deploy.hardware.loading import load_target
from cqp_deploy.ir.storage import load_network
from cqp_deploy.ir.topology import Topology
from cqp_deploy.passes.prune.by_energy import energy_bill, prune_by_energy
from cqp_deploy.passes.prune.columns import column_sparsity
from cqp_deploy.passes.prune.plan import METHODS, PruningPlan
from cqp_deploy.passes.prune.prune import prune_network


@pytest.fixture(scope="module")
def conv_file(easy_file, tmp_path_factory):
    path = tmp_path_factory.mktemp("conv") / "model.safetensors"
    return cqp_deploy.train(
        data=easy_file, hidden="12c3,16c3,p2", epochs=3, seed=SEED, out=path
    ).model


def small_cores(folder, neurons):
    (folder / "small.toml").write_text(f'extends = "loihi2"\n[core]\nneurons = {neurons}')
    return folder / "small.toml"


def labelled(seed):
    made = RandomGraph(seed, samples=40)
    return made.network, Split(made.raw, np.arange(40) % 5)


@pytest.mark.slow
def test_cqp_removes_its_share_of_each_kernels_columns(conv_file, tmp_path):
    found = cqp_deploy.prune(conv_file, sparsity=0.5, seed=SEED, out=tmp_path / "pruned")
    first, second, _ = load_network(found.model).layers
    assert [int(layer.matrix.any(dim=0).sum()) for layer in (first, second)] == [9 - 4, 108 - 54]
    assert [int(layer.fan_in.max()) for layer in (first, second)] == [5, 54]
    assert (found.column_sparsity, found.inputs) == (58 / 117, 64)
    assert found.accuracy > 0.9


@pytest.mark.slow
def test_a_channel_goes_with_its_last_column(conv_file, tmp_path):
    found = cqp_deploy.prune(conv_file, sparsity=0.93, epochs=0, out=tmp_path / "pruned")
    first, second, _ = load_network(found.model).layers
    assert first.channels <= int(second.matrix.any(dim=0).sum()) == 8


@pytest.mark.slow
def test_max_cores_takes_whole_channels_so_that_cores_go(conv_file, tmp_path):
    target = small_cores(tmp_path, 150)
    assert cqp_deploy.check(conv_file, target=target).cores == 6
    report = cqp_deploy.run(conv_file, target=target, max_cores=4, seed=SEED, out=tmp_path)
    assert (report.passed, report.fit.cores) == (True, 4)
    assert report.stages[-1].neurons < 0.85 * report.stages[0].neurons
    assert report.verify.accuracy > 0.9


@pytest.mark.slow
def test_optimize_shrinks_a_convolutional_network(conv_file, tmp_path):
    report = cqp_deploy.optimize(conv_file, max_drop=15, seed=SEED, out=tmp_path)
    assert (report.verify.passed, report.optimization.goal_met) == (True, True)
    assert report.energy_reduction > 10
    assert report.stages[-1].neurons < 0.7 * report.stages[0].neurons
    assert load_network(tmp_path / "deployed.safetensors").layers[-1].only_sums
    assert any("--spiking-output" in note for note in report.notes)


@pytest.mark.slow
def test_optimize_can_keep_the_output_spikes(conv_file, cli):
    cli("optimize", conv_file, "--max-drop", 15, "--spiking-output", "--time-budget", 3)
    assert load_network(Path("out/deployed.safetensors")).layers[-1].sends == "spike"


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "method"), list(enumerate(m for m in METHODS if m != "qp")))
def test_each_method_prunes_a_random_graph(seed, method, loihi2):
    network, train = labelled(seed)
    plan = PruningPlan(0.5, method, "paper", epochs=1)
    pruned = prune_network(network, plan, ChipLimits(loihi2), workbench(train)).network
    assert pruned.synapses < 0.9 * network.synapses
    assert method in ("l1", "random-synapses") or column_sparsity(pruned) >= 0.4


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(8))
def test_max_fan_in_holds_across_skips_and_poolings(seed, loihi2):
    network, train = labelled(seed)
    plan, limits = PruningPlan(0, recipe="paper", epochs=1), ChipLimits(loihi2, max_fan_in=10)
    assert network.max_fan_in > 10
    assert prune_network(network, plan, limits, workbench(train)).network.max_fan_in <= 10


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 3, 5, 8, 14])
def test_max_cores_holds_across_skips_and_relays(seed, tmp_path):
    network, train = labelled(seed)
    largest = max(layer.size for layer in network.layers)
    target = load_target(small_cores(tmp_path, largest * 2 // 3))

    def cores(network):
        return place(Topology.of(with_relays(network), deployed=True), target).cores

    limits = ChipLimits(target, max_cores=cores(network) - 1)
    plan = PruningPlan(0, recipe="paper", epochs=1)
    pruned = prune_network(network, plan, limits, workbench(train)).network
    assert cores(pruned) <= limits.max_cores
    assert sum(pruned.sizes) < sum(with_relays(network).sizes)


@pytest.mark.parametrize("seed", range(8))
def test_the_energy_bill_of_a_graph_is_near_what_the_meter_counts(seed, loihi2):
    network, train = labelled(seed)
    bill = energy_bill(network, train, loihi2, LAVA.period_of(network))
    present = [layer.matrix != 0 for layer in network.layers]
    picojoules = bill.unavoidable + sum(float(joules.sum()) for joules in bill.channels.values())
    picojoules += sum(float(j[mask].sum()) for j, mask in zip(bill.weights, present, strict=True))
    before = measure(network, train, loihi2).dynamic_joules
    assert (
        0.7 < picojoules * 1e-12 / before < 1.7
    )  # the bill has the padding, and no messages to second cores
    saliency = [1 + layer.matrix.abs() for layer in network.layers]
    pruned = prune_by_energy(network, saliency, bill, share=0.5)
    assert measure(pruned, train, loihi2).dynamic_joules < 0.7 * before
