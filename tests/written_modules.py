"""Seeded modules whose neurons are written by hand.

Each is a neuron equation × a way of writing it × weights × a layout of time × a readout. With a
`flaw`, one term of the equation is changed to something that no chip layer can run.
"""

import random

import torch
from torch import nn
from torch.nn import functional
from torch.nn.utils import prune

INPUTS, SIZES, CLASSES, STEPS = 9, (14, 10), 4, 12
# Sums of such weights are exact in any order, and many of them meet the threshold exactly.
GRID = 1 / 16


class Surrogate(torch.autograd.Function):
    @staticmethod
    def forward(ctx, excess):
        return excess.gt(0).to(excess)

    @staticmethod
    def backward(ctx, gradient):
        return gradient


def straight_through(excess):
    soft = torch.sigmoid(4 * excess)
    return ((excess > 0).float() - soft).detach() + soft


def by_mask(excess):
    spikes = torch.zeros_like(excess)
    spikes[excess > 0] = 1.0
    return spikes


FIRING = {
    "comparison": lambda excess: (excess > 0).float(),
    "autograd": Surrogate.apply,
    "straight through": straight_through,
    "heaviside": lambda excess: torch.heaviside(excess, torch.zeros(1)),
    "where": lambda excess: torch.where(excess <= 0, 0.0, 1.0),
    "sign": lambda excess: torch.relu(torch.sign(excess)),
    "mask": by_mask,
}


# Each takes its constants, the input and four states, of which the last is the spikes.
def hard_reset(n, current, u, v, w, s):
    v = n.kept(v) * (1 - s) + current
    return u, v, w, n.fire(v - n.threshold)


def reset_at_once(n, current, u, v, w, s):
    v = n.kept(v) + (1 - n.decay) * 6 * current
    s = n.fire(v - n.threshold)
    return u, v.masked_fill(s.bool(), 0.0), w, s


def subtraction(n, current, u, v, w, s):
    v = n.kept(v) + current - s * n.threshold
    return u, v, w, n.fire(v / n.threshold - 1)


def soft_reset(n, current, u, v, w, s):
    v = n.kept(v) + current
    s = n.fire(v - n.threshold)
    return u, v - s * n.threshold, w, s


def asking_again(n, current, u, v, w, s):
    v = n.kept(v) + current
    excess, lost = v / n.threshold - 1, torch.zeros_like(v)
    s = n.fire(excess)
    lost[excess > 0] = n.threshold
    return u, v - lost, w, s


def current_based(n, current, u, v, w, s):
    u = n.synaptic * u + current
    v = n.kept(v) + u
    s = n.fire(v - n.threshold)
    return u, v * (1 - s), w, s


def on_the_old_voltage(n, current, u, v, w, s):
    s = n.fire(v - n.threshold)
    return n.synaptic * u + current, (n.kept(v) + u) * (1 - s), w, s


def resting_elsewhere(n, current, u, v, w, s):
    v = n.kept(v) + 0.05 + current
    s = n.fire(v - n.threshold)
    return u, torch.where(s > 0, -0.3, v), w, s


def moving_threshold(n, current, u, v, w, s):
    w = n.slow * w + (1 - n.slow) * s
    level = n.threshold + 1.8 * w
    v = n.kept(v) + current - level * s
    return u, v, w, n.fire(v - level)


def rising_threshold(n, current, u, v, w, s):
    v, w = n.kept(v) + current, n.slow * w
    s = n.fire(v - n.threshold - w)
    return u, v * (1 - s), w + 0.2 * s, s


def adlif(n, current, u, v, w, s):
    w = n.slow * w + 0.1 * v + 0.4 * s
    v = n.kept(v - s) + (1 - n.decay) * (6 * current - w)
    return u, v, w, n.fire(v - n.threshold)


def se_adlif(n, current, u, v, w, s):
    v = n.kept(v) + (1 - n.decay) * (6 * current - w)
    s = n.fire(v - n.threshold)
    v = v * (1 - s)
    return u, v, n.slow * w + (1 - n.slow) * (3 * v + 5 * s), s


EQUATIONS = (
    *(hard_reset, reset_at_once, subtraction, soft_reset, current_based, on_the_old_voltage),
    *(resting_elsewhere, moving_threshold, rising_threshold, adlif, se_adlif, asking_again),
)
FLAWS = {
    "quadratic": lambda v, step: v + 0.1 * v * v,
    "exponential": lambda v, step: v + 0.05 * torch.exp(v.clamp(max=3)),
    "squashed": lambda v, step: torch.tanh(v),
    "damped far below": lambda v, step: v + 0.5 * torch.relu(-2.5 - v),
    "noisy": lambda v, step: v + 0.02 * torch.randn_like(v),
    "changing": lambda v, step: v * (1 - 0.01 * step),
    "lateral": lambda v, step: v - 0.2 * v.mean(dim=-1, keepdim=True),
    "gated": lambda v, step: v * torch.sigmoid(3 + v),
}


class Neurons(nn.Module):
    """As a function of its state, with the state in an attribute, or over a whole series."""

    def __init__(self, equation, fire, size, flaw):
        super().__init__()
        self.equation, self.fire, self.flaw = equation, fire, flaw
        self.decay = nn.Parameter(0.7 + 0.25 * torch.rand(size))
        self.synaptic, self.slow = 0.5, nn.Parameter(0.9 + 0.08 * torch.rand(size))
        self.threshold, self.state, self.time = 0.75, None, 0

    def kept(self, v):
        return self.decay * (self.flaw(v, self.time) if self.flaw else v)

    def advance(self, current, state):
        self.time = 0 if state is None else self.time + 1
        return self.equation(self, current, *(state or [torch.zeros_like(current)] * 4))

    def forward(self, current, as_series=False):
        if not as_series:
            self.state = self.advance(current, self.state)
            return self.state[-1]
        state, spikes = None, torch.zeros_like(current)
        for step, each in enumerate(current):
            state = self.advance(each, state)
            spikes[step] = state[-1]
        return spikes


PRODUCTS = {
    "module": lambda x, layer: layer(x),
    "pruned": lambda x, layer: layer(x),
    "keywords": lambda x, layer: functional.linear(input=x, weight=layer.weight, bias=layer.bias),
    "matmul": lambda x, layer: x @ layer.weight.T + layer.bias,
    "from the left": lambda x, layer: (layer.weight @ x[..., None])[..., 0],
    "einsum": lambda x, layer: torch.einsum("oi,...i->...o", layer.weight, x),
    "tensordot": lambda x, layer: torch.tensordot(x, layer.weight, dims=([-1], [1])),
    "addmm": lambda x, layer: torch.addmm(layer.bias, x.flatten(0, -2), layer.weight.T).view(
        *x.shape[:-1], -1
    ),
    "quantised": lambda x, layer: functional.linear(
        x, torch.fake_quantize_per_tensor_affine(layer.weight, GRID, 0, -16, 15)
    ),
}
# From the module's input to steps × samples × inputs, and back.
LAYOUTS = {
    "first": (lambda x: x, lambda x: x),
    "second": (lambda x: x.transpose(0, 1), lambda x: x.transpose(0, 1)),
    "last": (lambda x: x.permute(2, 0, 1), lambda x: x.permute(1, 2, 0)),
    "folded": (lambda x: x.view(STEPS, -1, INPUTS), lambda x: x.flatten(0, 1)),
    "static": (lambda x: x.expand(STEPS, *x.shape), lambda x: x[0]),
    "padded": (
        lambda x: functional.pad(x, (0, 0, 0, 3)).transpose(0, 1),
        lambda x: x.transpose(0, 1),
    ),
}
STYLES = ("locals", "attributes", "series", "shared", "recurrent")
READOUTS = ("count", "mean", "on totals", "leaky peak", "last", "softmaxes")


class Written(nn.Module):
    def __init__(self, seed, flawed=False):
        super().__init__()
        pick = random.Random(seed).choice
        torch.manual_seed(seed)
        equation, self.firing, self.style = pick(EQUATIONS), pick([*FIRING]), pick(STYLES)
        self.product, self.layout, self.readout = (
            pick([*PRODUCTS]),
            pick([*LAYOUTS]),
            pick(READOUTS),
        )
        flaw, flawed_layer, self.num_steps = pick([*FLAWS]), pick([0, 1]), STEPS
        self.title = (equation.__name__, self.firing, self.style, self.product, self.layout)
        self.title += (self.readout, flaw) if flawed else (self.readout,)

        def neurons(size, is_flawed):
            return Neurons(equation, FIRING[self.firing], size, is_flawed and FLAWS[flaw])

        own = [neurons(size, flawed and n == flawed_layer) for n, size in enumerate(SIZES)]
        self.neurons = nn.ModuleList([neurons(1, flawed)] * 2 if self.style == "shared" else own)
        self.layers = nn.ModuleList(map(nn.Linear, (INPUTS, *SIZES), SIZES))
        self.loop = nn.Linear(SIZES[0], SIZES[0], bias=False) if self.style == "recurrent" else None
        self.head = None if self.readout == "count" else nn.Linear(SIZES[-1], CLASSES)
        for layer in self.layers:
            layer.weight.data = 2 * layer.weight.data + 0.06
            if self.product == "pruned":
                prune.l1_unstructured(layer, "weight", 0.3)
        self.eval()

    def given(self, series):
        """Its input, from steps × samples × inputs."""
        return LAYOUTS[self.layout][1](series).contiguous()

    def spikes(self, x):
        """Of each layer, as steps × samples × neurons."""
        x, weigh, found = LAYOUTS[self.layout][0](x), PRODUCTS[self.product], [[], []]
        if self.style in ("series", "shared"):
            first = self.neurons[0](weigh(x, self.layers[0]), as_series=True)
            return first, self.neurons[1](weigh(first, self.layers[1]), as_series=True)
        states = [None, None]
        for neurons in self.neurons:
            neurons.state = None
        for signal in x:
            for n, (layer, neurons) in enumerate(zip(self.layers, self.neurons, strict=True)):
                current = weigh(signal, layer)
                if self.loop and n == 0 and found[0]:
                    current = current + self.loop(found[0][-1])
                if self.style == "attributes":
                    signal = neurons(current)
                else:
                    signal = (state := neurons.advance(current, states[n]))[-1]
                    states[n] = state
                found[n].append(signal)
        return [torch.stack(each) for each in found]

    def forward(self, x):
        spikes = self.spikes(x)[-1]
        if self.readout in ("count", "on totals"):
            return spikes.sum(0) if self.head is None else self.head(spikes.mean(0))
        if self.readout == "mean":
            return self.head(spikes).mean(0)
        voltage, trace = 0, []
        for each in spikes:
            voltage = 0.8 * voltage + self.head(each)
            trace.append(voltage)
        if self.readout == "softmaxes":
            return sum(functional.softmax(each, dim=1) for each in trace)
        return voltage if self.readout == "last" else torch.stack(trace).max(0).values
