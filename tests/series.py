"""A tiny snnTorch module for series, each of whose steps can be replaced, and data for it."""

import snntorch as snn
import torch
from torch import nn

from cqp_deploy.flow.sources import open_model
from cqp_deploy.importers.options import Options
from cqp_deploy.simulation.scoring import answers_of

INPUTS, LENGTH, CLASSES = 12, 8, 4


class Series(nn.Module):
    """It takes samples × steps × inputs. `answer` gets the hidden spikes and the last voltages."""

    def __init__(self, seed=0, answer=lambda spikes, volts: volts.sum(0), before=lambda x: x):
        super().__init__()
        torch.manual_seed(seed)
        self.between, self.num_steps = lambda x: x, LENGTH
        self.first, self.hidden = nn.Linear(INPUTS, 24), snn.Leaky(0.5, threshold=0.5)
        self.second = nn.Linear(24, CLASSES, bias=False)
        self.last = snn.Leaky(0.5, reset_mechanism="none")
        self.requires_grad_(False)
        self.first.weight.copy_(6 * (self.first.weight - self.first.weight.mean(1, True)))
        # With the mean activity taken out of the last weights, every class wins sometimes.
        self.answer, self.before = lambda spikes, _: spikes.mean((0, 1)), lambda x: x
        mean, weight = Series.forward(self, series()), 4 * self.second.weight
        self.second.weight.copy_(weight - torch.outer(weight @ mean, mean) / (mean @ mean))
        self.answer, self.before = answer, before

    def forward(self, x):
        inner, outer, spikes, volts = self.hidden.reset_mem(), self.last.reset_mem(), [], []
        for frame in self.before(x).unbind(1):
            fired, inner = self.hidden(self.first(frame), inner)
            _, outer = self.last(self.second(self.between(fired)), outer)
            spikes.append(fired)
            volts.append(outer)
        return self.answer(torch.stack(spikes), torch.stack(volts))


def series(seed=0, count=60, length=LENGTH):
    return torch.rand(count, length, INPUTS, generator=torch.Generator().manual_seed(seed)) ** 3


def opened(module, data, **options):
    """Our answers, the test split with the original's, and the network's history."""
    network, dataset = open_model(module, data, Options(**options))
    return answers_of(network, dataset.test), dataset.test, network.history
