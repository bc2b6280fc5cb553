"""Sigma-delta networks from netx, against real Lava and lava-dl's stored answer."""

import numpy as np
import pytest
from helpers import run_program
from netx_files import written

import cqp_deploy
from cqp_deploy import InputError
from cqp_deploy.backends.bundle import open_bundle


def test_pilotnet_gives_lavas_stored_answer(test_data, tmp_path):
    folder = test_data / "samples/netx/pilotnet_sdnn_small"
    frame = np.load(folder / "input.npy").T / 64
    video = np.stack([np.roll(frame[0], shift, axis=-1) for shift in range(3)])[None]
    done = cqp_deploy.export(folder / "network.net", data=video, out=tmp_path / "bundle")
    assert (done.passed, done.rounding_proof, done.fit.fits) == (True, True, True)
    np.save(tmp_path / "video.npy", video)
    first = float(run_program(done.bundle, tmp_path / "video.npy").stdout.split()[0])
    assert round(first * 2**18) == np.load(folder / "output.npy")[0, -1]
    found = cqp_deploy.verify(done.bundle, data=video)
    assert (found.passed, found.mismatches) == (True, 0)


def neuron(threshold, **more):
    return {"neuron/type": "SDNN", "neuron/vThMant": threshold} | more


def small_network(path, summed=True, **changes):
    stream = np.random.default_rng(0)

    def weights(*shape):
        return {
            "weight": 2 * stream.integers(-12, 13, shape),
            "bias": stream.integers(-9, 30, shape[0]),
        }

    last = {"neuron/sigma_output": True, "bias": np.zeros(1)} if summed else {}
    return written(
        path,
        ("input", [2, 5, 6], neuron(2)),
        ("conv", [3, 3, 4], weights(3, 2, 3, 3) | neuron(1)),
        ("flatten", [36, 1, 1], {}),
        ("dense", [9], weights(9, 36) | neuron(0) | changes),
        ("dense", [1], {"weight": np.full((1, 9), 14)} | neuron(0, **last)),
    )


def slow_video(sequences, frames):
    steps = np.random.default_rng(1).normal(0, 0.03, (sequences, frames, 2, 5, 6))
    steps[:, 0] *= 20
    return steps.cumsum(axis=1).astype(np.float32)


@pytest.mark.slow
@pytest.mark.parametrize("summed", [True, False])
def test_whole_sequences_are_equal_in_lava_and_do_not_reach_each_other(summed, tmp_path):
    video = slow_video(7, 11)
    path = small_network(tmp_path / "network.net", summed)
    bundle = cqp_deploy.export(path, data=video, out=tmp_path / "bundle").bundle
    chip = open_bundle(bundle).chip
    assert [layer.neuron.threshold for layer in chip.layers[:2]] == [1, 0]
    last = chip.layers[2].incoming[0]
    assert set((last.weight * 2.0**last.exponent).flatten().tolist()) == {14}
    found = cqp_deploy.verify(bundle, data=video)
    assert (found.passed, found.mismatches, found.single_graph_samples) == (True, 0, 4)
    assert "The check passed" in run_program(bundle, "--check").stdout


@pytest.mark.slow
def test_it_saves_on_slow_input_and_its_drift_grows_along_a_sequence(tmp_path):
    video = slow_video(2, 400)
    bundle = cqp_deploy.export(
        small_network(tmp_path / "n.net"), data=video, out=tmp_path / "b"
    ).bundle
    cost = cqp_deploy.energy(bundle, data=video).profiles["loihi2"]
    assert cost.synops < 0.7 * cost.baseline.synops
    drift = cqp_deploy.verify(bundle, data=video).drift
    assert drift.last_step > 0.02 * drift.output_range > 20 * drift.first_step


@pytest.mark.slow
@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"delay": np.ones(9)}, "feedback or delays"),
        ({"neuron/activation": "tanh"}, "activation tanh"),
        ({"neuron/type": "CUBA"}, "other neurons"),
    ],
)
def test_what_lavas_neurons_cannot_do_is_refused_by_name(changes, message, tmp_path):
    with pytest.raises(InputError, match=f"layer/3.*{message}"):
        cqp_deploy.check(small_network(tmp_path / "network.net", **changes))
