"""A graded network as LIF neurons would run it: what its energy is to be compared with."""

from dataclasses import replace

from cqp_deploy.data.dataset import Split
from cqp_deploy.ir.network import Network
from cqp_deploy.ir.neurons.lif import Lif
from cqp_deploy.simulation.float_model import simulate
from cqp_deploy.simulation.recording import batch_size_for

_STEPS = 10  # those of a new LIF network


def lif_twin(network: Network, split: Split) -> Network:
    """The usual conversion: the same weights, with each layer's largest value as its threshold."""
    recording = simulate(network, split.inputs[: batch_size_for(network.steps, network.sizes)])
    peaks = [float(x.spikes.max()) or 1.0 for x in recording.layers]
    layers = []
    for layer, peak in zip(network.layers, peaks, strict=True):
        incoming = (
            replace(c, weight=c.weight * peaks[c.source]) if c.source >= 0 else c
            for c in layer.incoming
        )
        firing = Lif.of(layer.size, membrane_decay=1.0, threshold=peak, reset="subtract")
        neuron = firing if layer.sends == "value" else layer.neuron
        layers.append(replace(layer, incoming=tuple(incoming), neuron=neuron))
    steps = network.steps if network.coding.encoding == "spikes" else max(network.steps, _STEPS)
    return replace(network, layers=tuple(layers), steps=steps, original=None)
