from dataclasses import replace

import pytest
import torch
from builders import SEED
from helpers import workbench

from cqp_deploy.data.dataset import Split
from cqp_deploy.ir.graph import input_shape
from cqp_deploy.ir.neurons.lif import GATE_WEIGHT, Gate
from cqp_deploy.ir.storage import network_bytes
from cqp_deploy.ir.surgery import with_layer
from cqp_deploy.passes.truncate import decision_step, step_profile, truncate
from cqp_deploy.simulation.scoring import score
from cqp_deploy.training.loop import train_weights
from cqp_deploy.training.new_network import new_network, train_dense
from cqp_deploy.training.randomness import Randomness
from cqp_deploy.training.schedule import Schedule, TrainingSettings


@pytest.mark.slow
@pytest.mark.parametrize(("recipe", "encoding"), [("paper", "direct"), ("tuned", "rate")])
def test_both_recipes_learn(easy, recipe, encoding):
    network = new_network(easy, SEED, recipe, hidden=(128,), encoding=encoding)
    trained = train_dense(easy, network, TrainingSettings(SEED), 15 if recipe == "paper" else 3)
    assert score(trained, easy.validation) > 0.9


@pytest.mark.slow
def test_training_follows_its_seed_and_leaves_the_global_one(digits):
    state = torch.get_rng_state()
    runs = [
        train_dense(digits, new_network(digits, s, hidden=(8,)), TrainingSettings(s), 1)
        for s in (1, 1, 2)
    ]
    assert network_bytes(runs[0]) == network_bytes(runs[1]) != network_bytes(runs[2])
    assert torch.equal(state, torch.get_rng_state())


def test_a_silent_layer_is_noticed_and_woken(trained, digits):
    silent = with_layer(trained, 0, replace(trained.layers[0], bias=torch.full((32,), -50.0)))
    tuned = train_weights(silent, digits.train, Schedule(8), TrainingSettings(SEED))
    assert any("'fc1' was silent" in note for note in tuned.history.notes)
    assert score(tuned, digits.validation) > 0.7


def test_dropout_keeps_the_mean_and_masks_the_gradient_alike():
    values = torch.ones(100, 1000, requires_grad=True)
    dropped = Randomness([0]).dropout(values, 0.2)
    dropped.sum().backward()
    assert dropped.unique().tolist() == [0, 1.25]
    assert float(dropped.detach().mean()) == pytest.approx(1, abs=0.01)
    assert torch.equal(values.grad, dropped)


def test_training_ends_when_its_time_is_up(trained, digits):
    tuned = train_weights(trained, digits.train, Schedule(10**6), TrainingSettings(), seconds=0.2)
    assert tuned.history.notes[-1].kind == "hurried"


@pytest.mark.parametrize(
    ("divergence", "step"), [([9, 0.6, 0.4], 3), ([1, 1, 1], 4), ([0, 0], 3), ([], 1)]
)
def test_the_decision_step_is_the_first_with_95_percent(divergence, step):
    assert decision_step(divergence) == step


def test_the_guard_lengthens_t_star_until_accuracy_holds(trained, digits, monkeypatch):
    monkeypatch.setattr("cqp_deploy.passes.truncate.decision_step", lambda _: 2)
    cut, record = truncate(trained, workbench(digits), retrain=False)
    _, accuracies = step_profile(trained, digits.validation)
    assert record.kl_steps == 2 < record.steps == cut.steps
    assert accuracies[cut.steps - 2] < accuracies[-1] - 0.001 <= score(cut, digits.validation)
    assert record.period == record.steps + record.padding_steps in (4, 8, 16)


def test_without_labels_no_step_is_cut(trained, digits):
    unlabelled = Split(digits.train.inputs, None)
    data = replace(digits, train=unlabelled, validation=unlabelled)
    assert truncate(trained, workbench(data), retrain=True)[0].steps == trained.steps


@pytest.mark.slow
@pytest.mark.parametrize(
    ("hidden", "shapes"),
    [("8c3,p2,12c2", [(8, 6, 6), (12, 2, 2), (10,)]), (["24r", 16], [(24,), (16,), (10,)])],
)
def test_convolutional_and_recurrent_networks_learn(easy, hidden, shapes):
    network = new_network(easy, SEED, hidden=hidden)
    assert [layer.shape for layer in network.layers] == shapes
    assert network.layers[0].is_recurrent == (hidden[0] == "24r")
    trained = train_dense(easy, network, TrainingSettings(SEED), 6)
    assert score(trained, easy.validation) > 0.9


@pytest.mark.parametrize(
    ("sample_shape", "image"), [((64,), (1, 8, 8)), ((4, 4, 4), (4, 4, 4)), ((8, 4, 2), (2, 8, 4))]
)
def test_a_new_network_finds_the_image_in_a_sample(digits, sample_shape, image):
    network = new_network(replace(digits, sample_shape=sample_shape), 0, hidden="2c3")
    assert input_shape(network.layers) == image
    assert network.coding.kept[:2].tolist() == [0, 2 if sample_shape[-1] == 2 else 1]


def test_a_relay_passes_the_gradient_on_whole():
    current = torch.tensor([[[0.0, 2.0]]], requires_grad=True)
    Gate.of(2).step((), current).spikes.sum().backward()
    assert (GATE_WEIGHT * current.grad).tolist() == [[[1, 1]]]
