"""The Neuromorphic Intermediate Representation, for other simulators and chips."""

import io
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path
from typing import Any

import nir
import numpy as np

from cqp_deploy.ir.network import Layer, Network
from cqp_deploy.support.errors import InputError

DT = 1e-4  # what snnTorch's importer assumes


def write_nir(network: Network, folder: Path) -> None:
    """The float network. It takes whole, scaled samples: pruned inputs have zero weights."""
    problems = list(_inexpressible(network))
    if problems:
        raise InputError(
            f"NIR cannot express this network: {'; '.join(problems)}.",
            "Use --format lava. For a reset, --subtract convert also serves.",
        )
    coding = network.coding
    nodes: dict[str, Any] = {"input": nir.Input(np.array([coding.features]))}
    loops = []
    for number, layer in enumerate(network.layers, start=1):
        weight = layer.weight.numpy()
        if number == 1:
            weight = np.zeros((layer.size, coding.features), dtype=np.float32)
            weight[:, coding.kept] = layer.weight.numpy()
        nodes[f"fc{number}"] = nir.Affine(weight, layer.bias.numpy())
        nodes[f"lif{number}"] = _neuron_node(layer)
        if layer.recurrent is not None:
            loops.append(
                (f"lif{number}", f"recurrent{number}", nir.Linear(layer.recurrent.numpy()))
            )
    nodes["output"] = nir.Output(np.array([network.sizes[-1]]))
    edges = list(pairwise(nodes))
    for neurons, name, node in loops:
        nodes[name] = node
        edges += [(neurons, name), (name, neurons)]
    offset, gain = np.zeros(coding.features, np.float32), np.ones(coding.features, np.float32)
    offset[coding.kept], gain[coding.kept] = coding.offset, coding.gain
    metadata = {
        "dt": DT,
        "steps": network.steps,
        "encoding": coding.encoding,
        "input_offset": offset,
        "input_gain": gain,
    }
    content = io.BytesIO()
    nir.write(content, nir.NIRGraph(nodes, edges, metadata=metadata))
    (folder / "model.nir").write_bytes(content.getvalue())


def _inexpressible(network: Network) -> Iterator[str]:
    if network.coding.floor:
        yield "it drops faint input values"
    for layer in network.layers:
        neurons = layer.neurons
        if neurons.fires and neurons.reset != "zero":
            yield f"layer '{layer.name}' has the reset '{neurons.reset}'"
        lossless = (neurons.membrane_decay == 1).any() or (neurons.synaptic_decay == 1).any()
        if lossless and not _integrates(layer):
            yield f"layer '{layer.name}' has a decay of 1, and so no time constant"


def _integrates(layer: Layer) -> bool:
    neurons = layer.neurons
    return bool(
        (neurons.membrane_decay == 1).all()
        and not neurons.current_based
        and not neurons.drive.any()
    )


def _neuron_node(layer: Layer) -> Any:
    """Time constants and gains under which a forward Euler step of DT is our step."""
    alpha, beta, threshold, drive = (values.numpy() for values in layer.neurons.parameters)
    fires = layer.neurons.fires
    firing = {"v_threshold": threshold} if fires else {}
    if _integrates(layer):
        return (nir.IF if fires else nir.I)(r=np.ones_like(beta), **firing)
    membrane = {"r": 1 / (1 - beta), "v_leak": drive / (1 - beta), **firing}
    if not layer.neurons.current_based:
        return (nir.LIF if fires else nir.LI)(tau=DT / (1 - beta), **membrane)
    synapse = {"tau_syn": DT / (1 - alpha), "w_in": 1 / (1 - alpha)}
    return (nir.CubaLIF if fires else nir.CubaLI)(tau_mem=DT / (1 - beta), **synapse, **membrane)
