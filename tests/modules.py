"""A two-layer snnTorch module whose answer can be anything, and the digits to train it on."""

import numpy as np
import snntorch as snn
import torch
from builders import SEED
from sklearn.datasets import load_digits
from torch import nn

from cqp_deploy.flow.sources import open_model
from cqp_deploy.importers.options import Options
from cqp_deploy.simulation.scoring import answers_of, outputs_of

STEPS = 11

_digits = load_digits()
_order = np.random.default_rng(1).permutation(len(_digits.target))
_x, _y = torch.tensor(_digits.data[_order] / 16).float(), torch.tensor(_digits.target[_order])
X, Y, XT, YT = _x[:1200], _y[:1200], _x[1200:1400], _y[1200:1400]
DIGITS = {"train": (X, Y), "test": (XT, YT)}


class TwoLayers(nn.Module):
    def __init__(self, answer=lambda spikes, volts: spikes.sum(0), outputs=10, inputs=64, **last):
        super().__init__()
        torch.manual_seed(SEED)
        self.answer = answer
        self.first, self.hidden = nn.Linear(inputs, 40), snn.Leaky(0.85, threshold=0.5)
        self.second, self.last = nn.Linear(40, outputs), snn.Leaky(0.9, **last)

    def frames(self, x):
        return [x] * STEPS

    def forward(self, x):
        inner, outer, spikes, volts = self.hidden.reset_mem(), self.last.reset_mem(), [], []
        for frame in self.frames(x):
            fired, inner = self.hidden(self.first(frame), inner)
            fired, outer = self.last(self.second(fired), outer)
            spikes.append(fired)
            volts.append(outer)
        return self.answer(torch.stack(spikes), torch.stack(volts))


def trained(module, loss=None, x=X, y=Y, updates=80, rate=1e-2):
    loss = loss or (lambda x, y: nn.functional.cross_entropy(module(x), y))
    optimiser = torch.optim.Adam(module.parameters(), rate)
    for batch in torch.randint(len(x), (updates, 64)):
        optimiser.zero_grad()
        loss(x[batch], y[batch]).backward()
        optimiser.step()
    return module.eval().requires_grad_(False)


def share_equal(one, other):
    return float((torch.as_tensor(one) == torch.as_tensor(other)).double().mean())


def our_answers(model, data, **options):
    """The float network's answers and scores on the test samples, and the network."""
    network, dataset = open_model(model, data, Options(**options))
    return answers_of(network, dataset.test), outputs_of(network, dataset.test), network
