"""Seeded random networks for tests."""

import os
from dataclasses import replace
from itertools import pairwise

import numpy as np
import snntorch as snn
import torch

from cqp_deploy.backends.lava.adapting import power_of_two_period
from cqp_deploy.ir.chip import ChipLayer, ChipNetwork
from cqp_deploy.ir.connections import CONTROL_LINE, CONTROL_ROLES, Connection
from cqp_deploy.ir.input_coding import InputCoding
from cqp_deploy.ir.network import Layer, Network
from cqp_deploy.ir.neurons.chip import ChipLif
from cqp_deploy.ir.neurons.lif import Lif
from cqp_deploy.ir.patterns import Dense, OneToOne

# Every test that trains takes this seed, so that its margin can be tried under others.
SEED = int(os.environ.get("CQP_TEST_SEED", "0"))


def connection(layer, weight, role="input", exponent=0):
    """Into layer number `layer` of a chain. A vector of weights is one to one."""
    source = CONTROL_LINE if role in CONTROL_ROLES else layer - (role == "input")
    shape = tuple(weight.shape)
    pattern = OneToOne(shape) if weight.ndim == 1 else Dense(shape[1:], shape[:1])
    return Connection(source, weight, pattern, role=role, exponent=exponent)


def first_weight(layer):
    return layer.incoming[0].weight


def with_exponent(layer, exponent):
    first, *others = layer.incoming
    return replace(layer, incoming=(replace(first, exponent=exponent), *others))


def with_neuron(layer, **changes):
    return replace(layer, neuron=replace(layer.neuron, **changes))


def random_network(
    sizes=(12, 16, 4),
    *,
    seed=0,
    steps=8,
    encoding="direct",
    reset="zero",
    synaptic_decay=0.0,
    membrane_decay=0.9,
    recurrent=False,
    readout=False,
):
    generator = torch.Generator().manual_seed(seed)

    def normal(*shape):
        return torch.randn(*shape, generator=generator)

    layers = []
    for number, (sources, size) in enumerate(pairwise(sizes), start=1):
        last = number == len(sizes) - 1
        neurons = Lif.of(
            size,
            membrane_decay=membrane_decay,
            synaptic_decay=synaptic_decay,
            reset=reset,
            fires=not (last and readout),
        )
        feedback = normal(size, size) / (2 * size**0.5) if recurrent and not last else None
        weight = normal(size, sources) / sources**0.5
        incoming = [connection(number - 1, weight)]
        incoming += [] if feedback is None else [connection(number - 1, feedback, "recurrent")]
        bias = 0.1 + normal(size) / 10
        layers.append(Layer(f"fc{number}", (size,), tuple(incoming), neurons, bias))
    return Network(InputCoding.whole(encoding, sizes[:1]), steps, tuple(layers))


def random_chip(sizes=(12, 16, 4), *, seed=0, steps=4, encoding="direct", density=1.0, roles=()):
    """`roles` are the connections that each layer has beside its input."""
    generator = torch.Generator().manual_seed(seed)

    def integers(low, high, *shape):
        return torch.randint(low, high, shape, generator=generator, dtype=torch.int32)

    def weights(*shape):
        return 2 * integers(-100, 128, *shape) * (torch.rand(shape, generator=generator) < density)

    graded = encoding == "direct"
    layers = []
    for index, (sources, size) in enumerate(pairwise(sizes)):
        others = {
            "recurrent": (weights(size, size), -1),
            "reset": (torch.full((size,), -200, dtype=torch.int32), 1),
            "bias": (weights(size, 1), -1),
            "flush": (torch.full((size, 1), -256, dtype=torch.int32), 6),
        }
        first = connection(index, weights(size, sources), exponent=-8 * (graded and index == 0))
        du, dv = (integers(0, 4096, 1).repeat(size) for _ in range(2))
        added = (connection(index, others[role][0], role, others[role][1]) for role in roles)
        bias = integers(-500, 1000, size)
        neuron = ChipLif(du, dv, 400, bias, 3)
        layers.append(ChipLayer(f"fc{index + 1}", (size,), (first, *added), neuron))
    coding = InputCoding.whole(encoding, (sizes[0],))
    period = power_of_two_period(steps + ("flush" in roles))
    return ChipNetwork(
        coding, steps, tuple(layers), input_levels=255.0 if graded else None, period=period
    )


def state():
    """The state dict of a small snnTorch chain."""
    generator = torch.Generator().manual_seed(0)
    found = {}
    for number, shape, beta in (
        (1, (8, 5), torch.linspace(0.25, 1, 8)),
        (2, (8, 8), 0.75),
        (3, (3, 8), 0.5),
    ):
        found[f"fc{number}.weight"] = torch.randn(shape, generator=generator).half().float()
        found[f"fc{number}.bias"] = torch.full(shape[:1], number / 8)
        neurons = snn.Leaky(beta, threshold=float(number))
        found |= {f"lif{number}.{k}": v.half().to(v.dtype) for k, v in neurons.state_dict().items()}
    return found


def random_inputs(network, samples=20, seed=0):
    """Raw samples for a float or a chip network."""
    stream = np.random.default_rng(seed)
    if network.coding.encoding == "spikes":
        shape = (samples, network.steps, network.coding.features)
        return (stream.random(shape) < 0.3).astype(np.float32)
    return stream.random((samples, network.coding.features), dtype=np.float32)


def easy_arrays():
    """Ten classes of 8×8 images, each a fixed random pattern with noise. Chance is 10%.

    Sound training gets nearly 100% under any seed, so a test can have a high bound and a wide
    margin. The test images have the least noise: a goal met on validation data holds on them too.
    """
    stream, arrays = np.random.default_rng(0), {}
    patterns = stream.random((10, 64)) < 0.4
    for name, samples, flipped in (("train", 1280, 0.04), ("val", 400, 0.04), ("test", 200, 0.005)):
        labels = np.arange(samples) % 10
        lit = patterns[labels] ^ (stream.random((samples, 64)) < flipped)
        brightness = stream.integers(6, 11, lit.shape) / 10
        arrays |= {f"x_{name}": (lit * brightness).astype(np.float32), f"y_{name}": labels}
    return arrays
