from dataclasses import replace
from typing import get_args
from unittest.mock import patch

import pytest
import snntorch
import torch
from builders import (
    first_weight,
    random_chip,
    random_inputs,
    random_network,
    with_exponent,
    with_neuron,
)

from cqp_deploy.ir.neurons import base
from cqp_deploy.ir.neurons.base import SURROGATES, Guide, Reset
from cqp_deploy.ir.neurons.lif import Lif
from cqp_deploy.ir.neurons.running import Feedback
from cqp_deploy.simulation.float_model import run_layers, simulate
from cqp_deploy.simulation.integer_model import run_reference, simulate_chip


def without_kernel(neurons, *arguments):
    with (
        patch.object(Lif, "kernel_arguments", return_value=None),
        patch.object(base, "run_fused", None),
    ):
        return neurons.run(*arguments)


def gradients(path, neurons, current_steps, recurrent, surrogate, forced=None):
    generator = torch.Generator().manual_seed(1)
    current = (torch.randn(current_steps, 5, 9, generator=generator) + 0.4).requires_grad_()
    weights = (torch.randn(9, 9, generator=generator) / 4).requires_grad_() if recurrent else None
    feedback = Feedback(lambda sent: sent[-1] @ weights.T, (), weights) if recurrent else None
    result = path(neurons, None, current, 7, feedback, Guide(surrogate, forced))
    output = result.spikes if neurons.sends == "spike" else result.voltage
    (output * torch.randn(output.shape, generator=generator)).sum().backward()
    return [result.spikes, result.voltage, current.grad] + ([weights.grad] if recurrent else [])


@pytest.mark.parametrize("surrogate", SURROGATES)
@pytest.mark.parametrize("current_steps", [1, 7])
@pytest.mark.parametrize("recurrent", [False, True])
@pytest.mark.parametrize("synaptic_decay", [0.0, 0.6])
@pytest.mark.parametrize("reset", get_args(Reset))
def test_fused_kernel_equals_autograd(reset, synaptic_decay, recurrent, current_steps, surrogate):
    neurons = Lif.of(
        9,
        membrane_decay=torch.linspace(0.5, 1, 9),
        synaptic_decay=synaptic_decay,
        threshold=torch.linspace(0.7, 1.4, 9),
        drive=0.05,
        reset=reset,
    )
    with patch.object(Lif, "step", None):  # so that only the kernel can run
        fused = gradients(Lif.run, neurons, current_steps, recurrent, surrogate)
    plain = gradients(without_kernel, neurons, current_steps, recurrent, surrogate)
    assert 0 < fused[0].mean() < 1
    torch.testing.assert_close(fused, plain, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("synaptic_decay", [0.0, 0.6])
def test_fused_readout_equals_autograd(synaptic_decay):
    neurons = Lif.of(
        9, membrane_decay=0.9, synaptic_decay=synaptic_decay, reset="none", fires=False
    )
    fused = gradients(Lif.run, neurons, 7, False, "atan")
    assert not fused[0].any()
    torch.testing.assert_close(fused, gradients(without_kernel, neurons, 7, False, "atan"))


def test_forced_values_replace_the_forward_pass_on_both_paths():
    neurons = Lif.of(9, membrane_decay=0.9, reset="zero")
    forced = neurons.run(None, torch.linspace(0, 1, 45).reshape(1, 5, 9), 7)
    fused = gradients(Lif.run, neurons, 7, True, "atan", forced)
    assert torch.equal(fused[0], forced.spikes)
    torch.testing.assert_close(fused, gradients(without_kernel, neurons, 7, True, "atan", forced))


def test_the_papers_network_gives_snntorchs_spikes_and_gradients():
    network = random_network((784, 256, 128, 10), steps=10, reset="subtract")
    frames = torch.from_numpy(random_inputs(network))[None]
    first = first_weight(network.layers[0]).requires_grad_()
    ours = run_layers(network.layers, frames, 10)

    signal = frames.expand(10, -1, -1)
    for layer, recorded in zip(network.layers, ours.layers, strict=True):
        neuron = snntorch.Leaky(beta=0.9)
        signal = torch.stack([neuron(x @ layer.matrix.T + layer.bias)[0] for x in signal])
        assert recorded.spikes.any()
        assert torch.equal(recorded.spikes, signal)
    expected = torch.autograd.grad(signal.sum(), first)
    found = torch.autograd.grad(ours.scores.sum(), first)
    torch.testing.assert_close(found, expected, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("exponent", [-3, 7])
@pytest.mark.parametrize("encoding", ["direct", "rate", "spikes"])
def test_fused_integer_kernel_equals_the_reference(encoding, exponent):
    chip = random_chip((200, 40, 5), encoding=encoding, steps=13, roles=("bias", "reset"))
    first = chip.layers[0]
    first = with_neuron(with_exponent(first, exponent), du=first.neuron.du // 50)
    chip = replace(chip, layers=(first, chip.layers[1]))
    raw = random_inputs(chip)
    reference, overflows = run_reference(chip, raw)
    if exponent == 7:
        assert min(overflows[0].accumulator, overflows[0].current) > 0
    for fused, plain in zip(simulate_chip(chip, raw).layers, reference.layers, strict=True):
        assert plain.spikes.any()
        assert torch.equal(fused.voltage, plain.voltage)
        assert torch.equal(fused.spikes, plain.spikes)


@pytest.mark.parametrize(
    ("build", "run"), [(random_network, simulate), (random_chip, simulate_chip)]
)
def test_a_sample_spikes_alike_in_any_order_and_batch_and_beside_another_net(build, run):
    network, other = build(encoding="rate"), build(encoding="rate", seed=1)
    raw = random_inputs(network)
    together = run(network, raw).layers[-1].spikes
    assert together.any()
    for index in (7, 0, 19):
        run(other, raw)
        alone = run(network, raw[index : index + 1]).layers[-1].spikes
        assert torch.equal(alone[:, 0], together[:, index])
