"""A stream a frame at a time equals the integer model, and no input drives it out of its ranges."""

import sys
import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
import torch
from builders import random_network
from circuits import adaptive_network, with_adaptive_layers
from graphs import RandomGraph, overdriven, with_synapse_delays
from helpers import LAVA
from streams import assert_same_frame_by_frame, leaking, series_for, streamed, taking_frames

from cqp_deploy.data.dataset import Split
from cqp_deploy.ir.neurons.base import SPIKES
from cqp_deploy.ir.neurons.reach import linear_reach
from cqp_deploy.ir.output_coding import StepScores, scores
from cqp_deploy.ir.readout import Readout
from cqp_deploy.passes.quantize.bounds import unbounded_layers
from cqp_deploy.passes.quantize.rounding import rounded
from cqp_deploy.simulation import streams
from cqp_deploy.simulation.frames import FrameByFrame


def graph(seed):
    return leaking(taking_frames(RandomGraph(seed).network))


@pytest.mark.parametrize(("seed", "levels"), [(3, 1), (9, 8), (6, 1), (2, 8)])
def test_a_graph_frame_by_frame_equals_the_integer_model(seed, levels):
    network = graph(seed) if seed % 2 else with_adaptive_layers(graph(seed), seed)
    raw = series_for(network, 3, 40, levels=levels)
    assert not assert_same_frame_by_frame(streamed(network, raw)[1], raw[0]).overflowed


def test_frame_by_frame_wraps_as_the_integer_model_does_and_names_the_layers():
    raw = series_for(network := graph(3), 3, 40)
    assert assert_same_frame_by_frame(overdriven(streamed(network, raw)[1]), raw[0]).overflowed


def test_a_long_series_is_scored_in_pieces_as_it_is_whole(monkeypatch):
    raw = series_for(network := with_synapse_delays(adaptive_network(), 5), 2, 40)
    for form in streamed(network, raw):
        (whole,) = streams.traces(form, Split(raw, None))
        with monkeypatch.context() as patch:
            patch.setattr(streams, "_PIECE", 7)
            (joined,) = streams.traces(form, Split(raw, None))
        torch.testing.assert_close(joined, whole)


@pytest.mark.parametrize("over_time", ["sum", "mean", "max", "softmax", "last"])
def test_each_step_is_scored_as_a_sample_that_ends_on_it(over_time):
    trace = np.random.default_rng(0).integers(-3, 4, (2, 11, 3))
    readout = Readout(source="voltage", over_time=over_time, offset=(1.0, 0.0, -1.0), window=4)
    readout = readout.model_dump()
    wanted = [scores(readout, trace[:, max(0, end - 4) : end]) for end in range(1, 12)]
    scorer = StepScores(readout)
    found = [scorer.of(piece) for piece in np.split(trace, [1, 2, 8], axis=1)]
    np.testing.assert_allclose(np.concatenate(found, axis=1), np.stack(wanted, axis=1))


def test_the_reach_of_a_ringing_system_is_met_by_input_that_rings_with_it():
    kept = np.array([[0.95, -1.0], [0.05, 0.95]])
    (reach, _) = linear_reach(kept.tolist(), [[1.0], [0.0]], [SPIKES])
    pulse = np.array([np.linalg.matrix_power(kept, step)[0, 0] for step in range(2000)])
    assert float(reach.high) == pytest.approx(pulse[pulse > 0].sum(), rel=1e-3)
    assert float(reach.low) == pytest.approx(pulse[pulse < 0].sum(), rel=1e-3)
    assert float(reach.high) > 5 * pulse.sum()  # what a constant input reaches
    assert linear_reach([[1.0]], [[1.0]], [SPIKES])[0].high.isinf()


def harshest(network, steps):
    """For each of the first layer's strongest neurons: all that excites it, or all that inhibits it."""
    weight = network.layers[0].incoming[0].weight
    rows = weight[weight.abs().sum(dim=1).topk(2).indices].numpy()
    for frame in (*(rows > 0), *(rows < 0), np.ones(weight.shape[1], bool)):
        for half_period in (steps, 12):
            is_on = np.arange(steps)[:, None] // half_period % 2 == 0
            yield (frame == is_on).astype(np.float32)


@pytest.mark.parametrize(
    "network",
    [
        random_network((96, 8, 3), encoding="spikes", membrane_decay=0.99, readout=True),
        with_synapse_delays(adaptive_network((48, 8, 3)), 3),
    ],
    ids=["slow leak", "adaptive with delays"],
)
def test_no_input_overflows_ranges_that_were_calibrated_on_quiet_data(network):
    quiet = (np.random.default_rng(0).random((8, 10, network.sizes[0])) < 0.02).astype("float32")
    stream, chip = streamed(network, quiet)
    assert not unbounded_layers(stream, [layer.scale for layer in chip.layers], LAVA)
    by_samples = rounded(replace(stream, coding=network.coding), Split(quiet, None), LAVA)
    layers = (
        replace(x, incoming=tuple(c for c in x.incoming if c.role != "flush"))
        for x in by_samples.layers
    )

    def overflows(chip):
        frames = FrameByFrame(chip)
        return sum(frames.run(series) for series in harshest(network, 3000))

    assert not overflows(chip)
    if not network.layers[0].circuit:  # the ranges for whole samples would not have held
        assert overflows(replace(chip, layers=tuple(layers)))


def test_a_million_steps_take_no_more_memory_than_a_thousand():
    raw = series_for(network := with_synapse_delays(adaptive_network(), 5), 1, 1000)
    frames = FrameByFrame(streamed(network, raw[:, :40])[1])
    frames.run(raw[0])
    tracemalloc.start()
    overflows = [frames.run(raw[0]) for _ in range(1000)][-1]
    sys._clear_type_cache()  # it keeps a varying number of the names that Numba looks up
    held, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert overflows == 0
    assert frames.trace.any()
    assert held < 10_000
