from dataclasses import replace

import pytest
import torch
from builders import SEED

from cqp_deploy.ir.surgery import masked, with_layer
from cqp_deploy.simulation.float_model import simulate
from cqp_deploy.simulation.scoring import score
from cqp_deploy.training.centring import mean_inputs, with_same_means
from cqp_deploy.training.loop import train_weights
from cqp_deploy.training.new_network import new_network
from cqp_deploy.training.schedule import Schedule, TrainingSettings


@pytest.mark.parametrize("hidden", ["16", "4c3"])
def test_the_bias_takes_over_the_mean_of_the_weights_that_go(hidden, digits):
    network = new_network(digits, SEED, hidden=hidden, neurons="graded")
    few = digits.train.spread(100)
    cut = masked(network, [network.layers[0].matrix < 0, None])
    mended = with_same_means(network, cut, mean_inputs(network, few))

    def means(each):
        currents = simulate(each, few.inputs).layers[0].voltage
        return currents.mean(dim=(0, 1)).view(each.layers[0].channels, -1).mean(dim=1)

    assert torch.allclose(means(mended), means(network), atol=1e-4)
    assert not torch.allclose(means(cut), means(network), atol=1e-2)


@pytest.mark.slow
def test_inputs_far_from_zero_do_not_spoil_centred_training(easy):
    network = new_network(easy, SEED, hidden="32", neurons="graded")
    coding, first = network.coding, network.layers[0]
    raised = replace(network, coding=replace(coding, offset=coding.offset - 100 / coding.gain))
    raised = with_layer(raised, 0, replace(first, bias=first.bias - 100 * first.matrix.sum(dim=1)))

    def reached(centred):
        schedule = Schedule(2, 1e-2, weight_decay=0.0, dropout=0.0, centred=centred)
        return score(train_weights(raised, easy.train, schedule, TrainingSettings(SEED)), easy.test)

    assert reached(centred=True) > 0.9
    assert reached(centred=False) < 0.7


@pytest.mark.slow
def test_the_penalty_on_sending_makes_more_values_zero(easy):
    network = new_network(easy, SEED, hidden="4c3", neurons="graded")

    def sent(penalty):
        schedule = Schedule(3, 2e-2, centred=True, sending_penalty=penalty)
        tuned = train_weights(network, easy.train, schedule, TrainingSettings(SEED))
        return (simulate(tuned, easy.test.inputs).layers[0].spikes != 0).float().mean()

    assert sent(4.0) < 0.7 * sent(0.0)
