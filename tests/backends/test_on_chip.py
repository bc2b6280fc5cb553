"""The bundle's self-test, and its path to a chip against stand-ins for Intel's extension."""

import json
import os
import subprocess
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from builders import random_chip, random_inputs, random_network, with_neuron
from graphs import RandomGraph, two_convolutions
from helpers import bundled, quantized

import cqp_deploy
from cqp_deploy.backends.lava.verify.environment import lava_python
from cqp_deploy.ir.readout import Readout

STAND_INS = Path(__file__).parent / "stand_ins"


def checked(folder, *flags, netx=False):
    """The finished process, and what the stand-ins logged."""
    log = folder.parent / "log.jsonl"
    log.write_text("")
    done = subprocess.run(
        [lava_python(None, netx), folder / "run.py", "--check", *flags],
        env=os.environ | {"PYTHONPATH": str(STAND_INS), "STAND_IN_LOG": str(log)},
        cwd=folder.parent,
        capture_output=True,
        text=True,
        timeout=300,
    )
    return done, list(map(json.loads, log.read_text().splitlines()))


def of(network):
    return quantized(network, random_inputs(network))


def with_output_decays(chip):
    last = chip.layers[-1]
    varied = with_neuron(last, dv=(1000 * (torch.arange(last.size) % 3)).int())
    return replace(chip, layers=(*chip.layers[:-1], varied))


def reading_voltage(chip):
    return replace(chip, chosen_readout=Readout(source="voltage"))


def deep_and_short():
    chip = random_chip((9, 8, 8, 8, 4), steps=2)
    return replace(chip, layers=tuple(with_neuron(layer, threshold=40) for layer in chip.layers))


def skip_from_the_input():
    made = RandomGraph(29)
    return quantized(made.network, made.raw)


GRADED, CONTROL, SPIKES = ("PyToNxAdapter", 24), ("PyToNxAdapter", 0), ("NxToPyAdapter", 0)
WIRINGS = {
    "deeper than its period": (deep_and_short, [GRADED, SPIKES]),
    "six control lines": (
        lambda: of(random_network((12, 9, 8, 4), reset="subtract", encoding="rate")),
        [CONTROL, CONTROL, SPIKES],
    ),
    "output of three processes": (
        lambda: with_output_decays(random_chip(roles=("bias",))),
        [CONTROL, GRADED, SPIKES],
    ),
    "voltage": (lambda: of(random_network(readout=True)), [GRADED, ("Read", None)]),
    "voltage of firing images": (
        lambda: reading_voltage(of(two_convolutions())),
        [("PyToN3ConvAdapter", 16), ("ReadConv", None)],
    ),
    "skip from the input": (skip_from_the_input, [CONTROL, ("PyToN3ConvAdapter", 0), SPIKES]),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", WIRINGS)
def test_the_path_to_a_chip_gives_the_stored_results_through_three_adapters(name, tmp_path):
    make, adapters = WIRINGS[name]
    folder = bundled(make(), tmp_path / "bundle").folder
    done, log = checked(folder, "--hardware")
    assert done.returncode == 0, done.stdout + done.stderr
    assert [(x["name"], x["bits"]) for x in log if x["kind"] == "adapter"] == adapters
    assert cqp_deploy.check(folder).adapters == len(adapters)
    processes = [x for x in log if x["kind"] == "process"]
    assert {x["tag"] for x in processes} == {None}
    assert {
        x["reset_offset"] < x["reset_interval"] for x in processes if x["name"] == "LIFReset"
    } == {True}
    with np.load(folder / "check.npz") as stored:
        assert len(np.unique(stored["output"])) > 1


@pytest.mark.slow
def test_a_netx_bundle_takes_the_same_path(tmp_path):
    network = random_network((9, 8, 8, 4), steps=2, recurrent=True)
    chip = quantized(network, random_inputs(network), netx=True)
    done, log = checked(
        bundled(chip, tmp_path / "bundle", "netx", False).folder, "--hardware", netx=True
    )
    assert done.returncode == 0, done.stdout + done.stderr
    offsets = [x["reset_offset"] for x in log if x["name"] == "LIFReset"]
    assert sorted(offsets) == sorted((depth + 1) % chip.period for depth in (1, 2, 3))


def test_check_warns_where_voltages_need_more_adapters_than_a_chip_has_room_for(tmp_path):
    fit = cqp_deploy.check(
        bundled(reading_voltage(with_output_decays(random_chip())), tmp_path).folder
    )
    assert fit.adapters == 4
    assert any("needs 4 adapters" in note for note in fit.notes)


def test_the_self_test_passes_and_then_names_the_neuron_whose_weight_was_changed(bundle):
    done, _ = checked(bundle)
    assert done.returncode == 0, done.stdout + done.stderr
    assert "8 of 8 answers in the simulator" in done.stdout
    with np.load(bundle / "parameters.npz") as stored, np.load(bundle / "check.npz") as check:
        arrays, busiest = dict(stored), check["samples"][0].argmax()
    weights = arrays["0.input"]
    weights[5, busiest] += 2 if weights[5, busiest] < 0 else -2  # the least change there is
    np.savez(bundle / "parameters.npz", **arrays)
    (bundle / "bundle.json").unlink()  # so that the run must find it, and not a checksum
    done, _ = checked(bundle)
    assert done.returncode == 1
    assert "layer 'fc1', neuron 5" in done.stdout


def test_the_self_test_fails_on_a_change_that_its_samples_do_not_reach(bundle):
    with np.load(bundle / "parameters.npz") as stored:
        arrays = dict(stored)
    np.savez(bundle / "parameters.npz", **arrays, unused=np.zeros(1))
    done, _ = checked(bundle)
    assert (done.returncode, "First difference" in done.stdout) == (1, False)
    assert "parameters.npz has changed" in done.stdout


@pytest.mark.slow
def test_a_chip_that_differs_is_told_where(tmp_path):
    folder = bundled(random_chip(), tmp_path / "bundle").folder
    with np.load(folder / "check.npz") as stored:
        arrays = dict(stored)
    arrays["output"][3, 2, 1] ^= 1
    np.savez(folder / "check.npz", **arrays)
    done, _ = checked(folder, "--hardware")
    assert done.returncode == 1
    assert "sample 3, layer 'fc2', neuron 1, step 2" in done.stdout
    assert "not rounding-proof" in done.stdout
