"""NIR graphs. Their neurons are differential equations, stepped here by forward Euler."""

import math
from typing import Any, get_args

import numpy as np
import torch
from torch import Tensor

from cqp_deploy.importers.chain import Chain, Imported, per_neuron
from cqp_deploy.importers.hdf5 import Tree, text
from cqp_deploy.importers.nir_order import NEURONS, Node, ordered_nodes
from cqp_deploy.importers.options import Options
from cqp_deploy.ir.input_coding import Encoding
from cqp_deploy.ir.network import Neurons
from cqp_deploy.support.errors import InputError
from cqp_deploy.support.limits import check_shape

_USUAL_DT = 1e-4


def import_nir(file: Tree, options: Options) -> Imported:
    notes: list[str] = []
    entry, *nodes = ordered_nodes(file["node"], notes)
    metadata = file["node"].get("metadata", {})
    dt = options.dt or float(metadata.get("dt", 0)) or None
    if dt is None and any(node.kind in NEURONS and "L" in node.kind for node in nodes):
        notes.append(
            f"NIR does not store the time step. {_USUAL_DT} s is assumed; --dt changes that."
        )
    if options.reset is None and any("F" in node.kind for node in nodes):
        notes.append(
            "NIR cannot say whether neurons reset to zero or by subtraction, and snnTorch writes "
            "both alike. Zero is assumed; --reset subtract changes that."
        )
    chain = Chain(_input_width(entry, nodes))
    for node in nodes:
        if node.kind in NEURONS:
            _add_neurons(chain, node, dt, options)
        elif node.kind == "Scale":
            chain.scale(node.name, _tensor(node, "scale"))
        else:
            chain.linear(node.name, *_connection(node, chain.width))
    layers = chain.finish()
    encoding: Any = text(metadata.get("encoding", ""))
    scaled = "input_offset" in metadata and "input_gain" in metadata
    return Imported(
        layers,
        notes + chain.notes,
        int(metadata.get("steps", 0)) or None,
        encoding if encoding in get_args(Encoding) else None,
        (torch.tensor(metadata["input_offset"]), torch.tensor(metadata["input_gain"]))
        if scaled
        else None,
    )


def _input_width(entry: Node, nodes: list[Node]) -> int:
    """Exporters disagree on what an Input's shape includes, so weights decide where they can."""
    for node in nodes:
        if "weight" in node.fields:
            return int(np.shape(node.fields["weight"])[-1])
        if (widest := max(np.size(v) for v in node.fields.values() if not isinstance(v, dict))) > 1:
            return widest
    shape = np.ravel(entry.fields["shape"]).tolist()
    check_shape(shape, f"'{entry.name}'")
    return int(math.prod(shape))


def _tensor(node: Node, key: str, default: float | None = None) -> Tensor:
    if key not in node.fields and default is None:
        raise InputError(f"The {node.kind} node '{node.name}' has no {key}.", "Export it again.")
    return torch.from_numpy(np.array(node.fields.get(key, default), dtype=np.float64))


def _connection(node: Node, width: int) -> tuple[Tensor, Tensor | None]:
    if node.kind == "Scale":
        return torch.diag(per_neuron(_tensor(node, "scale"), width, node.name)), None
    weight = _tensor(node, "weight")
    while weight.ndim > 2 and len(weight) == 1:
        weight = weight[0]
    return weight, _tensor(node, "bias") if "bias" in node.fields else None


def _add_neurons(chain: Chain, node: Node, dt: float | None, options: Options) -> None:
    def values(key: str, default: float | None = None) -> Tensor:
        return per_neuron(_tensor(node, key, default), chain.width, f"{node.name}.{key}")

    def leak(key: str) -> Tensor:
        step, tau = dt or _USUAL_DT, values(key)
        if not (step <= tau * (1 + 1e-5)).all():
            raise InputError(
                f"'{node.name}' has {key} = {float(tau.min()):g}, below the time step of {step:g}.",
                "Give the --dt that the network was trained with.",
            )
        return (step / tau).clamp(max=1)

    synaptic_leak = torch.ones(chain.width, dtype=torch.float64)
    if node.kind in ("IF", "I"):
        membrane_leak, gain = 0 * synaptic_leak, values("r") * (options.dt or 1.0)
        if options.dt is None:
            chain.notes.append(
                f"'{node.name}' adds r × input on each step. With --dt, it adds dt × r × input."
            )
    elif node.kind.startswith("Cuba"):
        membrane_leak, synaptic_leak = leak("tau_mem"), leak("tau_syn")
        gain = values("w_in", 1.0) * synaptic_leak * values("r") * membrane_leak
    else:
        membrane_leak = leak("tau")
        gain = values("r") * membrane_leak
    fires = "F" in node.kind
    # Voltages are measured from v_reset, since the chip can only reset to zero.
    floor = values("v_reset", 0.0)
    if floor.any():
        chain.notes.append(f"'{node.name}' is taken to start each sample at its v_reset.")
    neurons = Neurons.of(
        chain.width,
        membrane_decay=1 - membrane_leak,
        synaptic_decay=1 - synaptic_leak,
        threshold=values("v_threshold") - floor if fires else 1.0,
        drive=(values("v_leak", 0.0) - floor) * membrane_leak,
        reset=options.reset or "zero",
        fires=fires,
    )
    chain.scale(node.name, gain)
    if node.feedback is None:
        chain.neurons(node.name, neurons)
        return
    weight, bias = _connection(node.feedback, chain.width)
    chain.neurons(
        node.name, neurons, weight * gain[:, None], None if bias is None else bias.flatten() * gain
    )
