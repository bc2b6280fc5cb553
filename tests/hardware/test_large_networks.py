"""Poolings that get a layer of their own, several chips, and the cores of `check` and `export`."""

from pathlib import Path

import numpy as np
import pytest
import scipy.sparse
import snntorch as snn
import torch
from builders import random_inputs, random_network
from torch import nn

import cqp_deploy
from cqp_deploy.backends.bundle import open_bundle
from cqp_deploy.flow.sources import open_model
from cqp_deploy.hardware.fit.chips import chips_of, crossing
from cqp_deploy.hardware.fit.placement import place
from cqp_deploy.hardware.loading import load_target
from cqp_deploy.importers.options import Options
from cqp_deploy.ir.storage import save_network
from cqp_deploy.ir.topology import Topology
from cqp_deploy.simulation.integer_model import simulate_chip

IMAGES = np.random.default_rng(0).random((24, 1, 9, 9), dtype=np.float32)
NARROW = "[core]\ninput_axons = 120"


def lif():
    return snn.Leaky(0.5, 0.25, reset_mechanism="zero", reset_delay=False, init_hidden=True)


def pooled(activation=lif, first=None):
    """The last layer has 64 inputs, or 256 with the pooling folded in. A row and a column are dropped."""
    torch.manual_seed(0)
    head = nn.Linear(64, 6, bias=False)
    head.weight.data.normal_(0, 2).round_().div_(8)  # eight bits hold these exactly
    first = [nn.Conv2d(1, 4, 3, padding=1), activation()] if first is None else first
    last = [activation()] if activation is lif else []
    return nn.Sequential(*first, nn.AvgPool2d(2), nn.Flatten(), head, *last).eval()


def target(text):
    Path("chip.toml").write_text(f'extends = "loihi2"\n{text}')
    return "chip.toml"


def pools_apart(result):
    return any("in the layer '" in note and "pooling folded" in note for note in result.notes)


def test_a_pooling_is_folded_while_that_fits(cli):
    fit = cqp_deploy.check(pooled(), data=IMAGES, steps=4)
    assert (fit.fits, len(fit.layers), pools_apart(fit)) == (True, 2, False)


@pytest.mark.slow
def test_a_pooling_in_its_own_layer_gives_the_spikes_of_the_folded_one(cli):
    settings = {"data": IMAGES, "steps": 4}
    cqp_deploy.export(pooled(), out="folded", **settings)
    result = cqp_deploy.export(pooled(), out="apart", target=target(NARROW), **settings)
    assert (pools_apart(result), result.rounding_proof) == (True, True)
    folded, apart = (open_bundle(Path(name)).chip for name in ("folded", "apart"))
    assert [layer.size for layer in apart.layers] == [324, 64, 6]
    one, other = (simulate_chip(chip, IMAGES.reshape(24, -1)).output for chip in (folded, apart))
    assert 0 < one.mean() < 1
    assert one.equal(other)
    assert cqp_deploy.verify("apart", data=IMAGES, samples=2).mismatches == 0


@pytest.mark.slow
@pytest.mark.parametrize("source", ["values", "the input"])
def test_a_pooling_of_values_gets_its_own_layer_too(cli, source):
    module, data = pooled(nn.ReLU), IMAGES
    if source == "the input":
        module, data = pooled(first=[]), np.random.default_rng(0).random((24, 4, 9, 9), np.float32)
    result = cqp_deploy.export(module, data=data, steps=4, target=target(NARROW))
    assert pools_apart(result)
    assert result.fidelity.agreement > 0.8
    assert cqp_deploy.verify(result, samples=2).mismatches == 0


def test_a_pooled_sum_of_several_layers_fits(cli):
    class SpikeAdd(nn.Module):
        def __init__(self):
            super().__init__()
            self.first, self.rest = pooled()[:2], pooled()[2:]
            self.second = nn.Sequential(nn.Conv2d(4, 4, 1), lif())

        def forward(self, x):
            return self.rest((x := self.first(x)) + self.second(x))

    narrow = target("[core]\ninput_axons = 200")  # with one of the two apart, it needs 320
    fit = cqp_deploy.check(SpikeAdd(), data=IMAGES, steps=4, target=narrow)
    assert (fit.fits, [layer.shape for layer in fit.layers[2:4]]) == (True, [(4, 4, 4)] * 2)


def test_a_pooling_gets_its_own_layer_to_save_cores(cli):
    settings = {"data": IMAGES, "steps": 4, "target": target("[core]\nsynapse_words = 330")}
    folded = cqp_deploy.check(pooled(), **settings)
    apart = cqp_deploy.check(pooled(), max_cores=folded.cores - 1, **settings)
    assert (len(folded.layers), len(apart.layers), apart.fits) == (2, 3, True)


def test_a_layer_that_breaks_several_limits_has_one_violation(cli):
    plain = target(f"[chip]\ngraded_spikes = false\n{NARROW}\nsynapse_words = 200")
    (violation,) = cqp_deploy.check(pooled(), data=IMAGES, steps=4, target=plain).violations
    assert "--max-fan-in 117" in violation.remedy


def test_a_pooling_that_is_too_wide_alone_is_not_sent_to_pruning(cli):
    module = nn.Sequential(nn.Conv2d(1, 2, 1), lif(), nn.AvgPool2d(9), lif(), nn.Flatten())
    narrow = target("[core]\ninput_axons = 60")
    (violation,) = cqp_deploy.check(module, data=IMAGES, steps=4, target=narrow).violations
    assert ("smaller pooling" in violation.remedy, "`prune" in violation.remedy) == (True, False)


@pytest.mark.parametrize("seed", range(3))
def test_cores_that_talk_only_to_each_other_share_a_chip(seed):
    random = np.random.default_rng(seed)
    groups = random.permutation(np.arange(32) // 8)
    routes = scipy.sparse.csr_matrix((groups[:, None] == groups) * random.integers(1, 9, (32, 32)))
    entering = 5.0 * (groups == 2)
    chips = chips_of(routes, entering, 8)
    assert np.bincount(chips_of(routes, entering, 9)).tolist() == [9, 9, 9, 5]
    assert crossing(routes, entering, chips) == 0 < crossing(routes, entering, np.arange(32) // 8)


def test_the_traffic_is_that_of_the_placed_synapses_and_less_than_in_layer_order(cli):
    convolutions = (part for _ in range(3) for part in (nn.Conv2d(1, 1, 3, padding=1), lif()))
    module = nn.Sequential(*convolutions, nn.Flatten()).eval()
    images = np.random.default_rng(0).random((4, 1, 8, 32), dtype=np.float32)
    small = target("chips = 4\n[chip]\ncores = 6\n[core]\nneurons = 33")
    network, _ = open_model(module, images, Options(steps=2))
    placement = place(Topology.of(network), load_target(small))
    cores = [placement.core_numbers(n)[x.core_of] for n, x in enumerate(placement.layers)]
    in_order = [8 * n + x.core_of for n, x in enumerate(placement.layers)]

    def counted(numbers):
        routes = set()
        for index, (first,) in enumerate(layer.incoming for layer in network.layers):
            each = first.pattern.synapses(first.weight).tocoo()
            starts = numbers[index - 1][each.col] if index else 0 * each.col
            ends = numbers[index][each.row]
            routes |= {(index, *x) for x in zip(each.col, starts // 6, ends, strict=True)}
        return len(routes), sum(chip != end // 6 for *_, chip, end in routes)

    assert sorted(set(np.concatenate(cores))) == list(range(24))
    assert placement.traffic == counted(cores)
    assert placement.traffic[1] < counted(in_order)[1] / 2
    fit = cqp_deploy.check(module, data=images, steps=2, target=small)
    assert 0 < fit.traffic.between_chips < fit.traffic.routes
    assert cqp_deploy.check(module, data=images, steps=2).traffic is None


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flags", "why"),
    [({}, None), ({"objective": "latency"}, "objective"), ({"keep": "weights"}, "second synapse")],
)
def test_export_says_why_it_takes_other_cores_than_check(cli, flags, why):
    network = random_network((60, 64, 4))
    save_network(network, Path("model"))
    settings = {"data": random_inputs(network, 40), "target": target("[core]\nsynapse_words = 900")}
    checked = cqp_deploy.check("model", **settings)
    result = cqp_deploy.export("model", **settings, **flags)
    said = [note for note in result.notes if "`check` estimates" in note]
    assert (result.fit.cores == checked.cores) == (not said) == (why is None)
    assert all(why in note and f"estimates {checked.cores}:" in note for note in said)
