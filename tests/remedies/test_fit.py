"""The flags that a violation names, with their values, make the network fit."""

import re
from pathlib import Path

import numpy as np
import pytest
from advice import assert_mended
from builders import random_inputs, random_network

import cqp_deploy
from cqp_deploy.data.loading import load_dataset
from cqp_deploy.ir.storage import save_network
from cqp_deploy.training.new_network import new_network

pytestmark = pytest.mark.slow


class Board:
    """A model in the current folder, and a Loihi 2 with other limits."""

    def __init__(self, network, core="", cores=120, graded=True):
        save_network(network, Path("model"))
        chip = f"cores = {cores}\ngraded_spikes = {str(graded).lower()}"
        Path("chip.toml").write_text(f'extends = "loihi2"\n[chip]\n{chip}\n[core]\n{core}')
        self.data = random_inputs(network, 40), np.arange(40) % network.outputs

    def check(self, model="model", **flags):
        return cqp_deploy.check(model, target="chip.toml", data=self.data, **flags)

    def prune(self, **flags):
        settings = {"target": "chip.toml", "data": self.data, "epochs": 0, "one_shot": True}
        return cqp_deploy.prune("model", **settings, **flags)


def advised(message, *flags):
    return {f.replace("-", "_"): int(re.findall(rf"--{f} (\d+)", str(message))[-1]) for f in flags}


def refusal(call):
    with pytest.raises(cqp_deploy.CqpError) as raised:
        call()
    return raised.value.remedy


def violations(fit):
    return [str(violation) for violation in fit.violations]


def convolutional(hidden):
    data = load_dataset((np.random.default_rng(0).random((40, 1, 8, 8)), np.arange(40) % 2))
    return new_network(data, 0, hidden=hidden)


NETWORKS = {
    "plain": lambda: random_network((60, 8, 4)),
    "with control lines": lambda: random_network((300, 8, 4), reset="subtract", recurrent=True),
    "pooled": lambda: convolutional("2c3,p2,4"),
}


@pytest.mark.parametrize("network", NETWORKS)
@pytest.mark.parametrize(
    "core", ["input_axons = 30", "synapse_words = 30", "memory_words = 70", "fan_in = 30"]
)
def test_a_neuron_that_is_too_wide(cli, network, core):
    board = Board(NETWORKS[network](), core, graded=network != "pooled")  # or it pools apart
    fit = board.check()

    def narrowed():
        return violations(board.check(board.prune(**advised(fit.violations[0], "max-fan-in"))))

    assert not assert_mended(
        "too wide for a core", "--max-fan-in", lambda: violations(fit), narrowed
    )


def test_a_kernel_that_is_too_large_is_not_sent_to_pruning_that_cannot_shrink_it(cli):
    fit = Board(convolutional("8c3,2c3"), "synapse_words = 40\ninput_axons = 99").check()
    assert "--max-fan-in" not in fit.violations[0].remedy
    assert "fewer channels" in fit.violations[0].remedy
    assert Board(convolutional("2c3,2c3"), "synapse_words = 40\ninput_axons = 99").check().fits


def test_spikes_that_go_to_too_many_cores(cli):
    board = Board(random_network((4, 30, 24)), "output_axons = 3\nsynapse_words = 80")
    fit = board.check()

    def thinned():
        return violations(board.check(board.prune(**advised(fit.violations[0], "max-cores"))))

    assert not assert_mended(
        "go to too many cores", "--max-cores", lambda: violations(fit), thinned
    )


def test_too_many_cores(cli):
    board = Board(random_network((40, 24, 4)), "synapse_words = 120", cores=3)
    (said,) = violations(board.check())

    def pruned():
        return violations(board.check(board.prune(**advised(said, "max-cores"))))

    def larger():
        return violations(board.check(**advised(said, "chips")))

    assert not assert_mended("Run `prune --max-cores", "--max-cores", lambda: said, pruned)
    assert not assert_mended("or use a board with", "--chips", lambda: said, larger)
    assert "a board" not in violations(board.check(max_cores=3))[0]  # that limit would stay


def test_advice_to_prune_keeps_the_target(cli):
    board = Board(random_network((40, 24, 4)), "synapse_words = 120", cores=3)
    said = violations(board.check())
    pruned = board.prune(max_cores=3)
    assert_mended(
        "the same --target", "--target --chips", lambda: said, lambda: board.check(pruned)
    )
    assert "--target" not in violations(cqp_deploy.check("model", max_fan_in=5))[0]


def test_fewer_cores_than_layers(cli):
    board = Board(random_network((12, 8, 8, 4)))
    flags = advised(refusal(lambda: board.prune(max_cores=2)), "max-cores")
    pruned = assert_mended(
        "a core holds neurons of one",
        "--max-cores",
        lambda: board.prune(max_cores=2),
        lambda: board.prune(**flags),
    )
    assert pruned.cores == 3
    assert "prune" not in violations(board.check(max_cores=2))[0]


def test_fewer_cores_than_the_neurons_need(cli):
    board = Board(random_network((12, 16, 4)), "neurons = 4")
    flags = advised(refusal(lambda: board.prune(max_cores=2)), "max-cores")
    pruned = assert_mended(
        "Pruning gets the network down to",
        "--max-cores",
        lambda: board.prune(max_cores=2),
        lambda: board.prune(**flags),
    )
    assert board.check(pruned, **flags).fits


def test_a_chip_with_fewer_cores_than_the_neurons_need(cli):
    board = Board(random_network((12, 16, 4)), "neurons = 4", cores=3)
    flags = advised(refusal(lambda: board.prune(max_cores=3)), "max-cores", "chips")
    pruned = assert_mended(
        " and --chips ", "--chips", lambda: board.prune(max_cores=3), lambda: board.prune(**flags)
    )
    assert board.check(pruned, **flags).fits
