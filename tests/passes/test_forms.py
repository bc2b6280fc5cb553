"""The choice between a layer's nearest form and its exact one."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import torch
from advice import assert_mended
from builders import random_inputs, random_network, with_neuron
from helpers import workbench

import cqp_deploy
from cqp_deploy.data.dataset import Split
from cqp_deploy.hardware.fit.check import ChipLimits
from cqp_deploy.hardware.loading import load_target
from cqp_deploy.ir.surgery import with_layer
from cqp_deploy.passes.care import Care
from cqp_deploy.passes.forms import adapt_by_loss
from cqp_deploy.passes.truncate import truncate
from cqp_deploy.simulation.scoring import answers_of

FAR_APART = torch.linspace(0.0, 1.0, 8).repeat(2)
# Neurons that get no input, so that their decays matter to nothing.
ONLY_IDLE_ONES_DIFFER = torch.cat([torch.full((8,), 0.9), torch.linspace(0.0, 0.5, 4).repeat(2)])


def with_decays(decays):
    network = random_network(steps=12)
    first = with_neuron(network.layers[0], membrane_decay=decays)
    fed = torch.arange(16) < (8 if decays is ONLY_IDLE_ONES_DIFFER else 16)
    first = replace(first.with_matrix(first.matrix * fed[:, None]), bias=first.bias * fed)
    return with_layer(network, 0, first), random_inputs(network, 200)


def chosen(decays, keep=(), max_cores=None):
    network, x = with_decays(decays)
    bench = replace(workbench(Split(x, None)), care=Care(frozenset(keep)))
    limits = ChipLimits(load_target("loihi2"), max_cores)
    adapted, changes = adapt_by_loss(network, bench, limits, keep_subtract=True)
    return adapted.layers[0].listing.membrane_decay, changes, adapted.history.notes[-1]


def test_a_nearest_form_that_loses_gives_way_to_the_exact_one():
    decays, changes, note = chosen(FAR_APART)
    assert torch.equal(decays, FAR_APART)
    assert (changes, note.kind) == ([], "exact_form_taken")
    assert note.facts["same"].spikes < 0.9
    assert note.facts["costs"].facts["exact"] > 1


def test_a_nearest_form_that_loses_nothing_stays_unless_the_exact_one_is_asked_for():
    decays, (change,), note = chosen(ONLY_IDLE_ONES_DIFFER)
    assert (len(decays.unique()), change.is_harmless, note.kind) == (4, True, "nearest_form_serves")
    assert torch.equal(chosen(ONLY_IDLE_ONES_DIFFER, keep=["decays"])[0], ONLY_IDLE_ONES_DIFFER)


def test_an_exact_form_that_does_not_fit_is_not_taken():
    decays, (change,), note = chosen(FAR_APART, max_cores=1)
    assert len(decays.unique()) == 4
    assert (change.is_harmless, note.kind) == (False, "exact_form_too_large")


@pytest.mark.slow
def test_the_advice_on_a_harmless_nearest_form(monkeypatch):
    monkeypatch.setattr("cqp_deploy.passes.forms._SAME_SPIKES", 0.0)
    monkeypatch.setattr("cqp_deploy.passes.forms._SAME_DECISIONS", cqp_deploy.passes.forms.Bar(-1))
    network, x = with_decays(FAR_APART)
    grouped = partial(cqp_deploy.explain, network, data=x)
    assert_mended("which gives the layer", "--keep", grouped, partial(grouped, keep="decays"))


def test_a_series_keeps_the_frames_that_fit_into_its_period():
    network = random_network(steps=32, encoding="spikes", recurrent=True)
    x = (np.random.default_rng(0).random((60, 32, 12)) < 0.5).astype(np.float32)
    x[:, 20:] = 0
    layers = tuple(replace(layer, bias=0 * layer.bias) for layer in network.layers)
    network = replace(network, layers=layers)
    split = Split(x, answers_of(network, Split(x, None)).numpy())
    cut, record = truncate(network, workbench(split), retrain=False)
    assert 16 <= record.guarded_steps < 31
    assert (cut.steps, record.period) == (31, 32)


def test_a_cut_keeps_the_answers_of_a_model_that_finds_its_validation_samples_easy():
    network = random_network(steps=32)
    x = random_inputs(network, 600)
    whole = answers_of(network, Split(x, None))
    early = [answers_of(replace(network, steps=n), Split(x, None)) == whole for n in range(6, 32)]
    every = Split(x, whole.numpy())
    bench = workbench(every)
    easy = every.select(np.flatnonzero(torch.stack(early).all(dim=0)))
    bench = replace(bench, data=replace(bench.data, train=every, validation=easy))

    def kept(keep_answers):
        cut, _ = truncate(network, bench, retrain=False, keep_answers=keep_answers)
        return float((answers_of(cut, every) == whole).double().mean())

    assert kept(False) < 0.98
    assert kept(True) >= 0.99
