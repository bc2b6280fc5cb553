"""A network that is verified a group of layers at a time gives what it gives whole, faults included."""

import zipfile
from dataclasses import replace
from functools import partial
from itertools import pairwise
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from builders import random_chip, random_inputs, random_network
from circuits import with_adaptive_layers
from graphs import RandomGraph, two_convolutions
from helpers import bundled, quantized
from streams import series_for, streamed

import cqp_deploy
from cqp_deploy.backends.lava.verify import estimates, jobs, sizing
from cqp_deploy.backends.lava.verify.verify import verify_bundle
from cqp_deploy.data.dataset import Split
from cqp_deploy.ir.patterns import Conv
from cqp_deploy.reporting.facts import verification_facts

RECENT = SimpleNamespace(format="lava", format_version=3)


def in_groups(monkeypatch, processes, verify):
    with monkeypatch.context() as patch:
        patch.setattr(estimates, "MOST_PROCESSES", processes)
        return verify()


def assert_same_in_groups(bundle, raw, monkeypatch, processes=1):
    verify = partial(verify_bundle, bundle, Split(raw, None))
    whole, rasters = in_groups(monkeypatch, 1000, verify)
    apart, same = in_groups(monkeypatch, processes, verify)
    assert {way.groups for way in whole.checked} == {1}
    assert min(way.groups for way in apart.checked) > 1
    assert (apart.model_copy(update={"checked": whole.checked}), same) == (whole, rasters)
    assert any(raster.lava for raster in rasters)
    return apart


def pooled_and_skipping():
    made = RandomGraph(1)
    return quantized(made.network, made.raw), made.raw, 16


def leaking():
    chip = random_chip(roles=("recurrent", "bias"))
    return chip, random_inputs(chip, 3), 1


def adaptive():
    network = with_adaptive_layers(random_network((12, 8, 8, 4)), 0)
    raw = random_inputs(network, 2)
    return quantized(network, raw), raw, 1


def stream():
    network = random_network(encoding="spikes", recurrent=True, readout=True)
    raw = series_for(network, 1, 30)
    return streamed(network, raw)[1], raw, 1


@pytest.mark.slow
@pytest.mark.parametrize("case", [pooled_and_skipping, leaking, adaptive, stream])
def test_groups_give_the_result_of_the_whole_graph(case, tmp_path, monkeypatch):
    chip, raw, processes = case()
    assert assert_same_in_groups(bundled(chip, tmp_path), raw, monkeypatch, processes).passed


@pytest.mark.slow
def test_a_bundle_of_format_2_is_divided_too(tmp_path, monkeypatch):
    with zipfile.ZipFile(Path(__file__).parents[1] / "fixtures/format-2.zip") as archive:
        archive.extractall(tmp_path)
    found = in_groups(monkeypatch, 8, lambda: cqp_deploy.verify(tmp_path / "bundle", samples=2))
    assert found.is_exact
    assert found.checked[0].groups > 1


@pytest.fixture
def chain(tmp_path):
    """Its layers are equally wide, so any can be wired to any. Late groups leave out a period."""
    chip = random_chip((12, 12, 12, 12), steps=2)
    return bundled(chip, tmp_path), random_inputs(chip, 4)


@pytest.mark.slow
def test_a_later_group_is_fed_with_what_lava_sent_and_not_with_what_it_should(chain, monkeypatch):
    bundle, raw = chain
    arrays = dict(np.load(bundle.folder / "parameters.npz"))
    np.savez(bundle.folder / "parameters.npz", **arrays | {"0.input": arrays["0.input"][::-1]})
    found = assert_same_in_groups(bundle, raw, monkeypatch)
    assert (found.passed, found.first_mismatch.layer) == (False, bundle.chip.layers[0].name)
    said = next(verification_facts(found)).text
    assert said == "4 samples in the graph as it is deployed, in 3 groups of layers"


WIRING = """
_connect = Model._connect

def _faulty(self, graph, index, *others):
    _connect(self, graph, index, *others)
    if index == {layer}:
        neurons = [layer.populations[0].process for layer in graph.layers]
        synapses = graph.layers[index].connections[0].process
        def unplug():
            synapses.s_in.in_connections.pop().out_connections.remove(synapses.s_in)
        {fault}

Model._connect = _faulty
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("layer", "fault", "stray"),
    [
        (2, "unplug(); neurons[0].s_out.connect(synapses.s_in)", [2]),
        (2, "neurons[0].s_out.connect(synapses.s_in)", [2]),
        (1, "neurons[2].s_out.connect(synapses.s_in)", [1]),
        (1, "synapses.a_out.connect(neurons[2].a_in)", [2]),
        (2, "unplug()", []),
        (
            2,
            "unplug(); neurons[1].s_out.reshape((3, 4)).transpose().flatten().connect(synapses.s_in)",
            [],
        ),
    ],
    ids=["wrong source", "added source", "backwards", "added target", "no source", "wrong order"],
)
def test_a_wrong_wire_between_groups_fails(layer, fault, stray, chain, monkeypatch):
    bundle, raw = chain
    with (bundle.folder / "lava_graph.py").open("a") as file:
        file.write(WIRING.format(layer=layer, fault=fault))
    split, names = Split(raw, None), [layer.name for layer in bundle.chip.layers]
    found, _ = in_groups(monkeypatch, 1, lambda: verify_bundle(bundle, split, trust_program=True))
    assert (found.checked[0].groups, found.changed_files, found.weights_differing) == (3, [], 0)
    assert (found.passed, found.is_exact) == (False, False)
    assert found.miswired_layers == tuple(names[index] for index in stray)
    assert stray or found.first_mismatch.layer == names[layer]


@pytest.mark.slow
def test_a_kernel_that_slides_wrongly_differs_in_its_weights(tmp_path):
    network = two_convolutions()
    raw = random_inputs(network, 1)
    bundle = bundled(quantized(network, raw), tmp_path)
    program = tmp_path / "lava_synapses.py"
    # With two more rows of padding and a dilation of 2, three rows give as many outputs as before.
    wrong = 'pattern["window"] |= {"padding": (1, 0), "dilation": (2, 1)} if kernel.shape[2] == 3 else {}'
    marker = "        process = Conv(\n"
    program.write_text(program.read_text().replace(marker, f"        {wrong}\n{marker}"))
    found, _ = verify_bundle(bundle, Split(raw, None), trust_program=True)
    assert found.weights_differing > 0
    assert found.synops_lava != found.synops_torch


def test_a_deep_network_is_divided_into_groups_of_few_processes():
    chip = random_chip((8,) * 81, roles=("bias",))
    for job in sizing.plan(chip, RECENT, 500):
        assert [n for group in job.groups for n in group.layers] == list(range(80))
        assert max(group.cost.processes for group in job.groups) <= estimates.MOST_PROCESSES
        assert 4 * 80 / estimates.MOST_PROCESSES <= len(job.groups) <= 10


def wide_convolutions(channels, side):
    network = two_convolutions()
    chip, layers, shape = quantized(network, random_inputs(network, 2)), [], (2, side, side)
    for layer in chip.layers:
        pattern = Conv(shape, channels, layer.incoming[0].pattern.window)
        weight, shape = torch.full(pattern.weight_shape, 2, dtype=torch.int32), pattern.target_shape
        registers = {
            n: getattr(layer.neuron, n)[:1].repeat(pattern.targets) for n in ("du", "dv", "bias")
        }
        incoming = (replace(layer.incoming[0], pattern=pattern, weight=weight),)
        neuron = replace(layer.neuron, **registers)
        layers.append(replace(layer, shape=shape, incoming=incoming, neuron=neuron))
    return replace(chip, coding=chip.coding.whole("direct", (2, side, side)), layers=tuple(layers))


@pytest.mark.parametrize(
    ("channels", "side", "samples", "ways"),
    [
        (8, 8, 100, [(4, False), (100, True)]),
        (1024, 4, 100, [(2, False), (100, True)]),
        (1024, 4, 2, [(2, False)]),
        (128, 96, 100, [(100, False)]),
    ],
    ids=["small", "a slow Conv", "two samples", "too large to unroll"],
)
def test_the_stock_conv_gets_as_many_samples_as_its_time_allows(channels, side, samples, ways):
    planned = sizing.plan(wide_convolutions(channels, side), RECENT, samples, cores=1)
    assert [(len(job.samples), bool(job.copies)) for job in planned] == ways


@pytest.mark.slow
def test_the_progress_rises_through_every_group_to_the_whole(chain, monkeypatch):
    bundle, raw = chain
    shares = []
    monkeypatch.setattr(
        jobs, "track_share", lambda done, description, total: shares.extend(x / total for x in done)
    )
    in_groups(monkeypatch, 1, lambda: verify_bundle(bundle, Split(raw, None)))
    assert max(later - earlier for earlier, later in pairwise([0, *shares])) < 0.34
    assert shares == sorted(shares)
    assert shares[-1] == pytest.approx(1)
