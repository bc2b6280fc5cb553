import json
import math
import subprocess
from dataclasses import replace

import numpy as np
import pytest
import torch
from builders import random_inputs, random_network
from helpers import COMMAND, contents, wait_until

import cqp_deploy
from cqp_deploy.backends.bundle import open_bundle
from cqp_deploy.data.dataset import Split
from cqp_deploy.data.loading import load_dataset
from cqp_deploy.hardware.costs.meter import measure
from cqp_deploy.ir.input_coding import InputCoding
from cqp_deploy.ir.network import Network
from cqp_deploy.ir.storage import load_network
from cqp_deploy.passes.prune.by_energy import energy_bill, prune_by_energy
from cqp_deploy.passes.send_once import sent_once
from cqp_deploy.search.goal import Goal
from cqp_deploy.simulation.float_model import simulate
from cqp_deploy.simulation.scoring import answers_of
from cqp_deploy.support.errors import InputError


@pytest.fixture(scope="module")
def optimized(easy_model, tmp_path_factory):
    folder = tmp_path_factory.mktemp("optimized")
    return folder, cqp_deploy.optimize(easy_model, min_accuracy=0.9, out=folder)


@pytest.mark.slow
def test_the_cheapest_network_that_meets_the_goal_is_verified(optimized):
    folder, report = optimized
    found, cost = report.optimization, report.energy.profiles["loihi2"]
    assert (report.passed, found.goal_met, report.verify.passed) == (True, True, True)
    assert report.verify.accuracy >= 0.9
    assert report.energy_reduction / cost.reduction_sent_once > 2
    assert cost.reduction_sent_once > 8
    cheaper = [p.accuracy for p in found.points if p.dynamic_joules < found.chosen.dynamic_joules]
    assert max(cheaper) < found.chosen.accuracy
    assert math.prod(x.factor for x in found.levers) == pytest.approx(
        found.baseline_joules / found.chosen.dynamic_joules
    )
    assert len((folder / "frontier.csv").read_text().splitlines()) == len(found.frontier) + 1
    assert (folder / "frontier.png").read_bytes().startswith(b"\x89PNG")


def test_a_miss_on_test_data_is_said_and_changes_no_choice(optimized, easy_model, easy, tmp_path):
    harder = replace(easy, test=Split(easy.test.inputs, np.roll(easy.test.labels, 1)))
    report = cqp_deploy.optimize(easy_model, data=harder, min_accuracy=0.9, out=tmp_path)
    assert (report.optimization, report.passed) == (optimized[1].optimization, False)
    page = (tmp_path / "report.html").read_text()
    assert "but NOT on test data. The network before the search also scores" in page


def test_a_larger_drop_on_test_data_is_said(easy_model, easy, tmp_path, monkeypatch):
    """The test labels are the dense network's own answers to noise, so any change loses many."""
    monkeypatch.setattr("cqp_deploy.search.search._MOST_STEPS", 1)
    noise = np.random.default_rng(0).random((200, 64), dtype=np.float32)
    answers = answers_of(load_network(easy_model), Split(noise, None)).numpy()
    data = replace(easy, test=Split(noise, answers))
    report = cqp_deploy.optimize(easy_model, data=data, max_drop=5, samples=1, out=tmp_path)
    lost = 100 * (1 - report.stages[-2].accuracy)
    assert any(f"fell by {lost:.2f} points, where 5 may" in x.text for x in report.warnings)


def test_a_killed_search_resumes_to_the_same_bundle(optimized, easy_model, tmp_path):
    command = subprocess.Popen(
        [*COMMAND, "optimize", easy_model, "--min-accuracy", "0.9", "--out", tmp_path]
    )
    wait_until(lambda: len(list(tmp_path.glob("cache/*.safetensors"))) >= 8)
    command.kill()
    command.wait()
    finished = {path: path.stat().st_mtime_ns for path in tmp_path.glob("cache/*.safetensors")}
    cqp_deploy.optimize(easy_model, min_accuracy=0.9, out=tmp_path)
    assert finished == {path: path.stat().st_mtime_ns for path in finished}
    assert contents(tmp_path / "bundle") == contents(optimized[0] / "bundle")


def test_a_goal_out_of_reach_gives_the_best_point_and_exit_1(model_file, cli):
    result = cli("optimize", model_file, "--min-accuracy", 1, "--time-budget", 2, "--json")
    report = json.loads(result.stdout)
    found = report["optimization"]
    assert (result.exit_code, found["goal_met"], report["verify"]["passed"]) == (1, False, True)
    assert found["chosen"]["accuracy"] == max(point["accuracy"] for point in found["points"])


def test_a_core_limit_holds_for_the_chosen_network(model_file, tmp_path):
    (tmp_path / "small.toml").write_text('extends = "loihi1"\n[core]\nsynapse_words = 150')
    assert cqp_deploy.check(model_file, target=tmp_path / "small.toml").cores > 3
    report = cqp_deploy.optimize(
        model_file,
        max_drop=30,
        max_cores=3,
        time_budget=6,
        target=tmp_path / "small.toml",
        out=tmp_path,
    )
    assert (report.fit.cores, report.verify.passed) == (3, True)


def test_the_margin_is_a_multiple_of_the_sampling_error():
    right = torch.arange(10_000) >= 1000
    assert Goal(min_accuracy=0.8).margin(right, right) == pytest.approx(0.003)
    few = right[::25]  # a small split can be wrong by points, so it gets three standard errors
    assert Goal(min_accuracy=0.8).margin(few, few) == pytest.approx(3 * 0.015)
    assert Goal(max_drop=1).margin(right, right) == 0
    fewer = torch.arange(10_000) >= 1100  # the two differ on 1% of the samples
    assert Goal(max_drop=1).margin(fewer, right) == pytest.approx(0.001, rel=0.01)


def test_only_a_drop_from_a_flattered_network_gets_a_narrower_margin(digits, easy_file):
    assert (digits.validation_is_ours, load_dataset(easy_file).validation_is_ours) == (True, False)
    drop, level = Goal(max_drop=4), Goal(min_accuracy=0.86)
    assert drop.largest_margin(0.9, 500, is_flattered=True) == pytest.approx(0.01)
    assert drop.largest_margin(0.9, 500, is_flattered=False) == pytest.approx(0.03)
    assert level.largest_margin(0.9, 500, is_flattered=True) == pytest.approx(0.03)


def test_of_equally_salient_inputs_the_busy_ones_go_first(loihi2):
    network = random_network((40, 30, 4))
    raw = random_inputs(network, 200)
    raw[:, 20:] *= random_inputs(network, 200, seed=1)[:, 20:] < 0.1
    split, saliency = Split(raw, None), [1 + layer.matrix.abs() for layer in network.layers]
    pruned = prune_by_energy(
        network, saliency, energy_bill(network, split, loihi2, network.steps), share=0.5
    )
    fan_out = torch.zeros(40).index_add(
        0, torch.tensor(pruned.coding.kept), pruned.layers[0].matrix.count_nonzero(dim=0).float()
    )
    assert fan_out[:20].mean() < 0.6 * fan_out[20:].mean()
    before, after = (measure(n, split, loihi2).dynamic_joules for n in (network, pruned))
    assert 0.35 < after / before < 0.65


def test_a_normalisation_moves_into_the_bias_so_that_zeros_are_free():
    network = Network(InputCoding.whole("direct", (12,), 0.13, 3.2), 8, random_network().layers)
    raw = np.where(random_inputs(network) < 0.6, 0, random_inputs(network, seed=1))
    once = sent_once(network, Split(raw, None))
    assert np.array_equal(once.coding.scale(raw) == 0, raw == 0)
    assert torch.equal(simulate(once, raw).output, simulate(network, raw).output)
    assert len(simulate(network, raw).scores.unique(dim=0)) > 1


def test_a_step_gets_the_mean_of_its_frames_and_missing_ones_count_as_zero():
    coding = replace(InputCoding.whole("spikes", (1,)), frames_a_step=3)
    series = np.arange(1, 8, dtype=np.float32).reshape(1, 7, 1) * 3
    assert coding.frames(series, 4).ravel().tolist() == [6, 15, 7, 0]
    assert coding.frames(series, 1).ravel().tolist() == [6]


@pytest.mark.slow
def test_a_slow_series_runs_in_fewer_steps_and_loses_no_frame(tmp_path, monkeypatch):
    """Only the last quarter tells the classes apart, so a cut would leave chance."""
    monkeypatch.setattr("cqp_deploy.search.search._MOST_STEPS", 0)  # pruning would only take time
    labels = np.arange(400) % 2
    series = np.random.default_rng(0).random((400, 16, 2), dtype=np.float32)
    series[np.arange(400), 12:, labels] += 4
    report = cqp_deploy.optimize(
        data=(series, labels), encoding="spikes", hidden=[12], max_drop=20, out=tmp_path
    )
    chip = open_bundle(tmp_path / "bundle").chip
    assert chip.steps <= 8
    assert chip.steps * chip.coding.frames_a_step == 16
    assert report.verify.passed
    assert report.verify.accuracy > 0.9
    assert any("the mean of" in note for note in report.notes)
    with pytest.raises(InputError, match="mean of several frames"):
        cqp_deploy.export(report, format="nir", out=tmp_path / "nir")


@pytest.mark.slow
def test_a_network_that_answers_on_every_step_keeps_them_all(tmp_path, monkeypatch):
    monkeypatch.setattr("cqp_deploy.search.search._MOST_STEPS", 0)  # pruning would only take time
    series = np.random.default_rng(0).random((200, 12, 3), dtype=np.float32)
    report = cqp_deploy.optimize(
        data=(series, series.cumsum(axis=1)[..., :1]),
        encoding="spikes",
        readout="every-step",
        hidden=[8],
        max_drop=10,
        out=tmp_path,
    )
    assert report.verify.is_exact
    assert {point.steps for point in report.optimization.points} == {12}
