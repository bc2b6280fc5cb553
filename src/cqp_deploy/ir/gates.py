"""Layers that fire whenever a spike arrives: max poolings of spikes, and relays."""

import torch
from torch import Tensor

from cqp_deploy.ir.connections import NO_DELAY, Connection, Delay
from cqp_deploy.ir.network import Layer
from cqp_deploy.ir.neurons import Neurons
from cqp_deploy.ir.patterns import Pattern

GATE_WEIGHT = 2.0  # the smallest that the chip has, and above the threshold of 1


def gate(name: str, source: int, pattern: Pattern, taps: Tensor, delay: Delay = NO_DELAY) -> Layer:
    """`taps` is 1 for each weight of `pattern` that is a synapse."""
    connection = Connection(source, GATE_WEIGHT * taps.float(), pattern, delay, fixed=True)
    neurons = Neurons.memoryless(pattern.targets)
    shape = pattern.target_shape
    return Layer(name, shape, (connection,), torch.zeros(shape[0]), neurons, 1.0, gate=True)


def graded_relay(
    name: str, source: int, pattern: Pattern, taps: Tensor, delay: Delay = NO_DELAY
) -> Layer:
    """The same for a graded source, whose values it passes on."""
    connection = Connection(source, taps.float(), pattern, delay, fixed=True, listed=True)
    shape = pattern.target_shape
    neurons = Neurons.memoryless(pattern.targets)
    return Layer(name, shape, (connection,), torch.zeros(shape[0]), neurons, graded=True)
