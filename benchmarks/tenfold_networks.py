"""Two kinds of network for large_networks.py, each with 0.6 million weights and with ten times as many."""

from functools import partial
from itertools import pairwise

import snntorch
from torch import nn


def neurons():
    return snntorch.Leaky(0.5, reset_mechanism="zero", reset_delay=False, init_hidden=True)


def flat_layers(sizes):
    for inputs, outputs in pairwise(sizes):
        yield from (nn.Linear(inputs, outputs, bias=False), nn.BatchNorm1d(outputs), neurons())


def dense(width):
    return nn.Sequential(*flat_layers((700, width, width, 20)))


def convolutional(width):
    layers, channels = [], [3, *(width * n for n in (1, 1, 2, 2, 4, 8, 8))]
    for (inputs, outputs), stride in zip(pairwise(channels), (1, 1, 2, 1, 2, 2, 1), strict=True):
        kernel = nn.Conv2d(inputs, outputs, 3, stride, padding=1, bias=False)
        layers += [kernel, nn.BatchNorm2d(outputs), neurons()]
    return nn.Sequential(*layers, nn.Flatten(), *flat_layers((16 * channels[-1], 10)))


dense_small, dense_large = partial(dense, 500), partial(dense, 2150)
conv_small, conv_large = partial(convolutional, 24), partial(convolutional, 77)
