"""Each message about a model file that names a flag is followed, and the problem goes."""

import nir
import numpy as np
import pytest
import snntorch as snn
import torch
from advice import assert_mended
from model_files import (
    SPIKES,
    STEPS,
    blocks,
    drawn_weights,
    expected,
    leaky,
    module_flag,
    nir_file,
    read,
    saved,
    sequential,
    spikes_of,
)
from torch import nn

import cqp_deploy
from cqp_deploy.flow.sources import open_model
from cqp_deploy.importers.options import Options

WEIGHTS = drawn_weights()
RIGHT = expected(WEIGHTS)
STATE = sequential(WEIGHTS).state_dict()
slow = pytest.mark.slow


def without(*endings):
    return {key: values for key, values in STATE.items() if not key.endswith(endings)}


def assert_right(network, right=RIGHT):
    assert np.array_equal(spikes_of(network), right)


def test_weights_alone_get_their_neurons_from_flags():
    state = {key: 2 * values for key, values in STATE.items() if "weight" in key}
    network = assert_mended(
        "but no neuron parameters",
        "--beta --input-gain --reset --threshold",
        lambda: read(state),
        lambda: read(state, beta=0.5, input_gain=0.25, threshold=0.5, reset="zero"),
    )
    assert_right(network)


def test_a_missing_decay_comes_from_beta():
    state = without("beta")
    found = assert_mended(
        "has no decay for", "--beta", lambda: read(state), lambda: read(state, beta=0.5)
    )
    assert_right(found)


def test_the_checkpoints_decays_count_without_beta():
    found = assert_mended(
        "replaces the checkpoint's own decays",
        "--beta",
        lambda: read(STATE, beta=0.9),
        lambda: read(STATE),
    )
    assert_right(found)


def test_a_threshold_among_the_settings():
    content = {"model": {k: v / 2 for k, v in STATE.items() if "weight" in k}, "threshold": 0.5}
    found = assert_mended(
        "settings have a threshold of",
        "--threshold",
        lambda: read(content, beta=0.5, reset="zero"),
        lambda: read(content, beta=0.5, reset="zero", threshold=0.5),
    )
    assert_right(found)


def test_a_missing_reset():
    state = without("reset_mechanism_val")
    found = assert_mended(
        "names no reset", "--reset", lambda: read(state), lambda: read(state, reset="zero")
    )
    assert_right(found)


def subtracting(delay):
    fire = [snn.Leaky(0.5, init_hidden=True, reset_delay=delay) for _ in WEIGHTS]
    module = sequential(WEIGHTS)
    module.lif1, module.lif2, module.lif3 = fire
    with torch.no_grad():
        spikes = torch.stack([module(x) for x in torch.tensor(SPIKES).transpose(0, 1)])
    return module.state_dict(), spikes.numpy()


def test_an_assumed_reset_delay():
    state, right = subtracting(delay=False)
    found = assert_mended(
        "reset_delay. True is assumed",
        "--reset",
        lambda: read(state),
        lambda: read(state, reset="subtract-immediate"),
    )
    assert_right(found, right)


def labelled(model, spikes, **options):
    inputs, labels = SPIKES, spikes.sum(axis=0).argmax(axis=1)
    data = {"train": (inputs, labels), "test": (1 - inputs, labels)}
    return open_model(model, data, Options(steps=STEPS, readout="count", **options))[0]


def test_a_reset_delay_that_labels_chose():
    state, immediate = subtracting(delay=False)
    found = assert_mended(
        "reset_delay. False is assumed",
        "--reset",
        lambda: labelled(state, immediate),
        lambda: labelled(state, immediate, reset="subtract"),
    )
    assert_right(found, subtracting(delay=True)[1])


def test_the_class_settles_synaptic_or_alpha(tmp_path):
    source = (
        "Net = lambda: nn.Sequential(nn.Linear(6, 4), snn.Synaptic(0.9, 0.5, init_hidden=True))"
    )
    state = nn.Sequential(nn.Linear(6, 4), snn.Synaptic(0.9, 0.5)).state_dict()
    assert_mended(
        "cannot tell those from Alpha",
        "--module",
        lambda: read(state),
        lambda: read(state, module=module_flag(tmp_path, source)),
    )


def test_the_class_settles_an_unclear_order(tmp_path):
    parts = "fc1=nn.Linear(6, 6, bias=False), fc2=L(6, 8), lif2=N(), fc3=L(8, 7), lif3=N()"
    source = (
        "L, N = lambda *sizes: block(*sizes)[0], lambda: block(1, 1)[1]\n"
        f"Net = lambda: nn.Sequential(OrderedDict({parts}))"
    )
    state = {"fc1.weight": torch.eye(6)}
    for n in (1, 2):
        state |= {k.replace(str(n), str(n + 1)): v for k, v in STATE.items() if f"{n}." in k}
    assert_right(read(state), expected(WEIGHTS[:2]))
    found = assert_mended(
        "allow more than one order",
        "--module",
        lambda: read(state),
        lambda: read(state, module=module_flag(tmp_path, source)),
    )
    assert_right(found, expected(WEIGHTS[:2]))


def test_a_checkpoint_in_parts_needs_its_class(tmp_path):
    path = saved(tmp_path, blocks(WEIGHTS))
    with pytest.raises(
        cqp_deploy.InputError, match=r"'encoder', 'middle', 'head'.*model.pt --module"
    ):
        read(path)
    flag = module_flag(tmp_path)
    found = assert_mended(
        "Give FILE.py:NAME",
        "--module",
        lambda: read(path, module=flag.removesuffix(":Net")),
        lambda: read(path, module=flag),
    )
    assert_right(found)


def test_a_module_is_given_once(tmp_path):
    module = nn.Sequential(nn.Linear(6, 4), leaky())
    assert_mended(
        "builds a module, but one was given",
        "--module",
        lambda: read(module, module=module_flag(tmp_path)),
        lambda: read(module),
    )


def lif(tau, r=2.0, v_reset=0.0):
    return lambda one: nir.LIF(tau * one, r * one, 0 * one, one, v_reset * one)


def integrating(r):
    return lambda one: nir.IF(r * one, one)


@slow
def test_a_time_step_above_tau(tmp_path):
    path = nir_file(tmp_path, [w * 2 / 3 for w in WEIGHTS], lif(2e-5, r=3))
    found = assert_mended(
        "below the time step of", "--dt", lambda: read(path), lambda: read(path, dt=1e-5)
    )
    assert float(found.layers[0].neuron.membrane_decay[0]) == 0.5


@slow
def test_time_constants_in_milliseconds(tmp_path):
    path = nir_file(tmp_path, [w / 2 for w in WEIGHTS], lif(5.0, r=4))
    assert_mended(
        "NIR does not store the time step", "--dt", lambda: read(path), lambda: read(path, dt=2.5)
    )
    found = assert_mended(
        "its numbers also suit", "--dt", lambda: read(path), lambda: read(path, dt=2.5)
    )
    assert_right(found)


@slow
def test_a_delay_in_steps(tmp_path):
    graph = nir.NIRGraph.from_list(nir.Delay(np.full(6, 8.0)), integrating(1)(np.ones(6)))
    nir.write(path := tmp_path / "model.nir", graph)
    found = assert_mended(
        "and a delay must be 0 to", "--dt", lambda: read(path), lambda: read(path, dt=1)
    )
    assert found.layers[0].incoming[0].delay.longest == 8


@slow
def test_a_stated_v_reset_refuses_another_reset(tmp_path):
    path = nir_file(tmp_path, WEIGHTS, lif(2e-4, v_reset=0.25))
    found = assert_mended(
        "states a v_reset other than 0",
        "--reset",
        lambda: read(path, reset="soft"),
        lambda: read(path),
    )
    assert_right(found, expected(WEIGHTS, floor=0.25))


@slow
def test_a_reset_by_subtraction(tmp_path):
    path = nir_file(tmp_path, WEIGHTS)
    found = assert_mended(
        "NIR cannot say how neurons reset",
        "--reset",
        lambda: read(path),
        lambda: read(path, reset="subtract"),
    )
    assert_right(found, subtracting(delay=True)[1])


@slow
def test_another_time_step_than_the_writers(tmp_path):
    path = nir_file(tmp_path, WEIGHTS, integrating(1024))
    found = assert_mended(
        "wrote its numbers for",
        "--dt",
        lambda: read(path, dt=1e-4),
        lambda: read(path, dt=1 / 1024),
    )
    assert_right(found, expected(WEIGHTS, beta=1, at_threshold=True))


@slow
def test_if_neurons_with_and_without_a_time_step(tmp_path):
    path = nir_file(tmp_path, [2 * w for w in WEIGHTS], integrating(1))
    found = assert_mended(
        "IF neurons add r × input on each step",
        "--dt",
        lambda: read(path),
        lambda: read(path, dt=0.5),
    )
    assert_right(found, expected(WEIGHTS, beta=1))
    found = assert_mended(
        "If one of them wrote the file",
        "--dt",
        lambda: read(path, dt=0.5),
        lambda: read(path, dt=1),
    )
    assert_right(found, expected([2 * w for w in WEIGHTS], beta=1))


@slow
def test_labels_tell_whether_norse_wrote_it(tmp_path):
    path = nir_file(
        tmp_path, WEIGHTS, lambda one: nir.CubaLIF(4e-4 * one, 2e-4 * one, one, 0 * one, one)
    )
    assert_mended("Norse writes that", "--data", lambda: read(path), lambda: labelled(path, RIGHT))


@slow
def test_a_nir_export_is_verified_in_another_format(tmp_path):
    def verified(form):
        made = cqp_deploy.export(STATE, data=SPIKES, format=form, out=tmp_path / form)
        return cqp_deploy.verify(made.bundle, samples=2)

    found = assert_mended(
        "which Lava does not run", "--format", lambda: verified("nir"), lambda: verified("lava")
    )
    assert found.mismatches == 0
