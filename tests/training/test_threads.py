"""Sharing work among threads, and skipping silent sources, change no result."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from builders import random_inputs, random_network
from helpers import bundled, quantized

from cqp_deploy.backends.lava.verify import sizing, verify
from cqp_deploy.data.dataset import Split
from cqp_deploy.ir.patterns import Dense
from cqp_deploy.ir.storage import network_bytes
from cqp_deploy.simulation import products
from cqp_deploy.simulation.scoring import outputs_of
from cqp_deploy.support.threads import workers
from cqp_deploy.training.dense_chain import is_dense_chain
from cqp_deploy.training.learner import Learner, take_gradient
from cqp_deploy.training.loop import train_weights
from cqp_deploy.training.schedule import Schedule, TrainingSettings

NETWORK = random_network((100, 300, 200, 4), steps=8)
SPLIT = Split(random_inputs(NETWORK, 1500), np.arange(1500) % 4)
NO_DROPOUT = Schedule(1, dropout=0.0)


@pytest.fixture
def three_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(3)
    yield
    torch.set_num_threads(before)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("form", "readout", "is_chain"),
    [
        ({}, {}, True),
        ({"encoding": "spikes", "reset": "subtract", "synaptic_decay": 0.5}, {}, True),
        ({"readout": True}, {}, True),
        ({}, {"over_time": "mean", "gain": (1, 2, 3, 0.5), "offset": (0.3, 0, -0.2, 0)}, True),
        ({"readout": True}, {"gain": (0.1,)}, True),
        ({}, {"over_time": "first"}, False),
        ({"recurrent": True}, {}, False),
    ],
)
def test_lanes_give_the_whole_batchs_gradient(form, readout, is_chain, three_threads):
    network = random_network((100, 300, 200, 4), steps=8, **form)
    network = replace(network, chosen_readout=network.readout.changed(**readout))
    learner = Learner(network, with_a_rare_class(network), NO_DROPOUT, TrainingSettings())
    assert learner.lanes > 1
    assert is_dense_chain(network.layers, network.readout) == is_chain
    with workers(2) as pool:
        whole, shared = (gradients(learner, helpers) for helpers in (None, pool))
    assert all((a - b).norm() < 0.05 * a.norm() for a, b in zip(whole, shared, strict=True))
    whole, shared = (torch.cat([each.flatten() for each in found]) for found in (whole, shared))
    assert (whole - shared).norm() < 0.02 * whole.norm()


@pytest.mark.slow
def test_lanes_give_that_gradient_with_large_products_too(three_threads, monkeypatch):
    monkeypatch.setattr("cqp_deploy.training.dense_chain._LARGE", 1)
    test_lanes_give_the_whole_batchs_gradient({}, {}, True, three_threads)


@pytest.mark.slow
@pytest.mark.parametrize("samples_a_part", [8, 50])
def test_a_rare_class_keeps_its_share_of_the_loss_in_a_batch_of_parts(samples_a_part, monkeypatch):
    learner = Learner(NETWORK, with_a_rare_class(NETWORK), NO_DROPOUT, TrainingSettings())
    batch = np.arange(101)
    loss = learner.loss(learner.run(batch), batch)
    wanted = torch.autograd.grad(loss, [*learner.weights, *learner.biases])
    monkeypatch.setattr("cqp_deploy.training.learner.batch_size_for", lambda *_: samples_a_part)
    found = gradients(learner, None)
    assert all((a - b).norm() < 0.05 * a.norm() for a, b in zip(wanted, found, strict=True))


def with_a_rare_class(network):
    """Its one sample is half of the loss, and can be in only one lane or part."""
    labels = np.append(np.arange(100) % 3, 3)
    return Split(random_inputs(network, 101), labels, class_weights=np.float32([1, 2, 1, 133]))


def gradients(learner, pool):
    learner.add_gradients(np.arange(101), pool)
    return [take_gradient(values) for values in (*learner.weights, *learner.biases)]


@pytest.mark.slow
def test_a_dense_chain_drops_out_as_autograd_does(three_threads, monkeypatch):
    monkeypatch.setattr("cqp_deploy.training.dense_chain.ROWS_A_BLOCK", 10_000)  # the same draws
    found = []
    for check in (is_dense_chain, lambda *_: False):
        monkeypatch.setattr("cqp_deploy.training.learner.is_dense_chain", check)
        learner = Learner(NETWORK, SPLIT, Schedule(1, dropout=0.5), TrainingSettings())
        with workers(2) as pool:
            found.append(gradients(learner, pool))
    assert all((a - b).norm() < 0.05 * a.norm() for a, b in zip(*found, strict=True))


@pytest.mark.slow
def test_training_on_threads_repeats_exactly_and_gives_the_threads_back(three_threads):
    schedule = Schedule(1, min_batches=0, input_dropout=0.1)
    one, two = (train_weights(NETWORK, SPLIT, schedule, TrainingSettings()) for _ in range(2))
    assert network_bytes(one) == network_bytes(two) != network_bytes(NETWORK)
    assert torch.get_num_threads() == 3


def test_batches_on_threads_come_in_order(three_threads):
    chip = quantized(NETWORK, SPLIT.inputs[:50])
    apart = torch.cat([outputs_of(chip, batch) for batch in SPLIT.batches(100)])
    assert outputs_of(chip, SPLIT).equal(apart)
    assert len(apart.unique(dim=0)) > 1


@pytest.mark.parametrize("laid_out", [lambda weight: weight, products.by_source])
def test_quick_product_gives_the_full_products_values_and_gradients(laid_out):
    generator = torch.Generator().manual_seed(0)
    signal = torch.randn(3, 70, 33, generator=generator).where(
        torch.rand(3, 70, 33, generator=generator) < 0.2, 0
    )
    weight, bias, wanted = (
        torch.randn(*shape, generator=generator) for shape in ((65, 33), (65,), (3, 70, 65))
    )
    inputs = [x.requires_grad_() for x in (laid_out(weight), signal, bias)]
    pattern = Dense((33,), (65,))
    ours, theirs = products.quick_product(pattern, *inputs), pattern.apply(*inputs)
    assert "_Product" in ours.grad_fn.name()
    both = [[total, *torch.autograd.grad(total, inputs, wanted)] for total in (ours, theirs)]
    torch.testing.assert_close(*both, atol=1e-3, rtol=1e-3)


@pytest.mark.skipif(not torch.backends.mkldnn.is_available(), reason="PyTorch lacks oneDNN")
@pytest.mark.parametrize("order", ["C", "F"])
def test_a_large_product_is_the_plain_one_in_any_order_of_memory(order):
    signal, weight = (torch.randn(rows, 270).numpy().copy(order) for rows in (300, 65))
    bias = torch.randn(65).numpy()
    found = products.large_product(signal, weight, bias)
    assert abs(found - (signal @ weight.T + bias)).max() < 1e-2


@pytest.mark.slow
def test_verification_on_several_cores_covers_each_sample_once(monkeypatch, tmp_path):
    network = random_network(recurrent=True)
    raw = random_inputs(network, 25)
    chip = quantized(network, raw)
    for name, value in {
        "usable_cores": lambda: 3,
        "_STEPS_WORTH_A_START": 1,
        "_USUAL_COPIES": 4,
    }.items():
        monkeypatch.setattr(sizing, name, value)
    monkeypatch.setattr(sizing, "free_memory", lambda: 2**40)
    assert sizing.shares(chip, 25, 4, True) == [range(12), range(12, 24), range(24, 25)]
    labels = outputs_of(chip, Split(raw, None)).argmax(dim=1).numpy()
    found, _ = verify.verify_bundle(bundled(chip, tmp_path), Split(raw, labels))
    assert (found.passed, found.mismatches, found.accuracy) == (True, 0, 1)
    assert found.values_compared == 25 * chip.period * sum(layer.size for layer in chip.layers)


@pytest.mark.skipif(not torch.backends.mkldnn.is_available(), reason="PyTorch lacks oneDNN")
@pytest.mark.parametrize("laid_out", [torch.clone, products.by_source])
def test_a_large_product_of_busy_sources_has_the_plain_ones_gradients(laid_out):
    pattern = Dense((150,), (130,))
    given = torch.randn(5, 28, 150), laid_out(torch.randn(130, 150)), torch.randn(130)
    signal, weight, bias = (each.requires_grad_() for each in given)
    ours = products.quick_product(pattern, weight, signal, bias)
    theirs, slope = pattern.apply(weight, signal, bias), torch.randn(5, 28, 130)
    assert "LargeProduct" in ours.grad_fn.name()
    both = [(x, *torch.autograd.grad(x, given, slope)) for x in (ours, theirs)]
    torch.testing.assert_close(*both, atol=1e-3, rtol=1e-3)
