"""Weights and voltages that 8 bits and one scale a layer cannot hold."""

import numpy as np
import pytest
import snntorch as snn
import torch
from builders import SEED
from torch import nn

import cqp_deploy
from cqp_deploy.backends.bundle import open_bundle
from cqp_deploy.simulation.float_model import simulate
from cqp_deploy.simulation.integer_model import simulate_chip


def awkward():
    """Three neurons run away, and a few weights are a hundred times the others."""
    torch.manual_seed(SEED)
    sizes = ((30, 80), (80, 80), (80, 10))
    module = nn.Sequential(
        *(p for size in sizes for p in (nn.Linear(*size), snn.Leaky(0.9, 0.5, init_hidden=True)))
    )
    first, second, last = (linear.weight for linear in module.requires_grad_(False)[::2])
    last.copy_(2 * (last - last.mean(dim=1, keepdim=True) + 0.02))
    second.mul_(2)
    second[:, :3] = last[:, :3] = 0
    for weight in (first, second):
        weight[:3] = 8 * torch.rand(3, weight.shape[1])
    return module


def spikes(samples, inputs, steps=12, seed=0):
    return np.float32(np.random.default_rng(seed).random((samples, steps, inputs)) < 0.2)


def decisions_kept(bundle, fresh):
    opened = open_bundle(bundle)
    same = simulate(opened.baseline, fresh).answers == simulate_chip(opened.chip, fresh).answers
    return float(same.double().mean())


@pytest.mark.slow
def test_they_get_more_synapses_where_those_fit_and_lava_agrees(tmp_path):
    data = spikes(300, 30)
    fine = cqp_deploy.export(awkward(), data=data, out=tmp_path / "fine")
    assert any("got a second synapse" in note for note in fine.notes)
    assert len(fine.quantization.layers) > 3
    assert decisions_kept(fine.bundle, spikes(500, 30, seed=1)) > 0.9
    found = cqp_deploy.verify(fine.bundle, data=data[:20])
    assert (found.mismatches, found.leaked_spikes, found.overflows) == (0, 0, 0)
    tight = cqp_deploy.run(awkward(), data=data, max_cores=3, out=tmp_path / "tight")
    assert tight.fit.cores == 3
    assert tight.quantization.agreement.spikes < 0.75 < 0.95 < fine.quantization.agreement.spikes


@pytest.mark.slow
def test_without_labels_tuning_aims_at_the_float_networks_outputs(tmp_path):
    torch.manual_seed(SEED)
    module = nn.Sequential(
        nn.Linear(30, 60),
        snn.Leaky(0.9, 0.3, init_hidden=True, reset_mechanism="zero"),
        nn.Linear(60, 10, bias=False),
    )
    module[0].weight.data[0, 0] = (
        40.0  # the others then have a few levels, and netx has no second synapse
    )
    module[0].bias.data.abs_()
    found = cqp_deploy.export(module, data=spikes(600, 30), format="netx", out=tmp_path / "bundle")
    assert found.quantization.fine_tuned


@pytest.mark.parametrize(
    ("name", "inputs"),
    [("snntorch/speech_commands.pt", 20), ("nir/braille_noDelay_bias_zero.nir", 12)],
)
def test_the_samples_keep_their_decisions_on_fresh_random_spikes(test_data, tmp_path, name, inputs):
    found = cqp_deploy.export(
        test_data / "samples" / name, encoding="spikes", out=tmp_path / "bundle"
    )
    kept = decisions_kept(found.bundle, spikes(1000, inputs, steps=25, seed=1))
    print(f"{name}: {kept:.1%} of decisions, {found.quantization.agreement.spikes:.1%} of spikes")
    assert min(kept, found.quantization.agreement.spikes) > 0.9
