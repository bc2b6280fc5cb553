"""Give a float network the nearest form that stock Lava processes on the target can express."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from cqp_deploy.data.dataset import Split
from cqp_deploy.ir.chip import DECAY_UNITY, MAX_DECAY_GROUPS
from cqp_deploy.ir.geometry import is_spatial
from cqp_deploy.ir.graph import has_graded, input_shape
from cqp_deploy.ir.network import Layer, Network
from cqp_deploy.ir.patterns import PatternError, per_neuron
from cqp_deploy.ir.surgery import with_rescaled_input, with_unit_thresholds
from cqp_deploy.passes.relays import with_relays
from cqp_deploy.support.errors import InputError

_RANGE_SAMPLES = 5000


def adapt(
    network: Network, calibration: Split, *, graded: bool, keep_subtract: bool
) -> tuple[Network, list[str]]:
    """The adapted network, and each change that may alter its spikes."""
    if has_graded(network.layers) and not graded:
        raise InputError(
            "The network has graded ReLU layers, and the target has plain spikes only.",
            "Use --target loihi2, or train with --neurons lif.",
        )
    changes: list[str] = []
    network = with_relays(with_unit_thresholds(network))
    layers = (_pooling_spikes(layer, changes) for layer in network.layers)
    layers = (_nearest_reset(layer, keep_subtract, changes) for layer in layers)
    network = replace(network, layers=tuple(_grouped_decays(layer, changes) for layer in layers))
    if not graded and network.coding.encoding == "direct":
        network = _rate_coded(network, calibration)
        changes.append("The target has no graded spikes, so the input is now rate-coded.")
    return network.noting(*changes), changes


def _pooling_spikes(layer: Layer, changes: list[str]) -> Layer:
    if layer.max_of_currents:
        changes.append(
            f"Layer '{layer.name}': max pooling before the neurons became neuron-then-OR: each "
            "current has a neuron, and a window fires when any of its neurons does."
        )
    return replace(layer, max_of_currents=None)


def _nearest_reset(layer: Layer, keep_subtract: bool, changes: list[str]) -> Layer:
    neurons = layer.neurons
    if not neurons.fires or neurons.reset == "zero":
        return layer
    if neurons.membrane_in_current and keep_subtract:
        return layer
    reason = "" if neurons.membrane_in_current else ", as no stock Lava process has that neuron"
    changes.append(
        f"Layer '{layer.name}': the reset '{neurons.reset}' became the chip's reset to zero{reason}."
    )
    return replace(layer, neurons=replace(neurons, reset="zero"))


def _grouped_decays(layer: Layer, changes: list[str]) -> Layer:
    """Decays belong to a process, not to a neuron, so a layer gets a few shared values."""
    neurons = layer.neurons
    decays = torch.stack([neurons.synaptic_decay, neurons.membrane_decay], dim=1)
    distinct, by_channel = _distinct(decays), decays.view(layer.channels, -1, 2)
    if distinct <= MAX_DECAY_GROUPS and (by_channel == by_channel[:, :1]).all():
        return layer
    decays = by_channel.mean(dim=1)  # a kernel feeds whole channels, so a process holds whole ones
    if _distinct(decays) > MAX_DECAY_GROUPS:
        decays = _clustered(decays)
    changes.append(
        f"Layer '{layer.name}': {distinct} different decays became {_distinct(decays)}, "
        "one for each Lava process."
    )
    synaptic, membrane = (per_neuron(v.clone(), layer.shape) for v in decays.unbind(dim=1))
    return replace(
        layer, neurons=replace(neurons, synaptic_decay=synaptic, membrane_decay=membrane)
    )


def _distinct(decays: Tensor) -> int:
    return len((decays * DECAY_UNITY).round().unique(dim=0))


def _clustered(decays: Tensor) -> Tensor:
    from sklearn.cluster import KMeans

    # Near 1 a small change of decay is a large change of time constant.
    groups = KMeans(MAX_DECAY_GROUPS, n_init=4, random_state=0).fit_predict(
        (1 - decays).sqrt().numpy()
    )
    for group in np.unique(groups):
        members = torch.from_numpy(groups == group)
        decays[members] = decays[members].mean(dim=0)
    return decays


def _rate_coded(network: Network, calibration: Split) -> Network:
    """Map each input onto a probability, and undo that in the first layer's weights and bias."""
    coding = network.coding
    values = coding.scale(calibration.inputs[:_RANGE_SAMPLES])
    low, high = values.min(axis=0), values.max(axis=0)
    if low.min() >= 0 and high.max() <= 1.001:
        return replace(network, coding=replace(coding, encoding="rate", send_once=False))
    if is_spatial(input_shape(network.layers)):  # a kernel cannot scale each pixel differently
        low, high = np.full_like(low, low.min()), np.full_like(high, high.max())
    span = np.where(high > low, high - low, 1).astype(np.float32)
    coding = replace(
        coding,
        encoding="rate",
        offset=coding.offset + low / coding.gain,
        gain=coding.gain / span,
        floor=0.0,
        send_once=False,
    )
    try:
        rescaled = with_rescaled_input(network, torch.from_numpy(span), torch.from_numpy(low))
    except PatternError as error:
        raise InputError(
            f"The input cannot be rate-coded for this target: the network {error}.",
            "Scale the input to 0..1, or use --target loihi2.",
        ) from error
    return replace(rescaled, coding=coding)
