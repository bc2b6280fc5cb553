"""lava-dl's netx files. Their integers are kept, as multiples of one over the threshold."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from cqp_deploy.importers.chain import Imported, unsupported
from cqp_deploy.importers.hdf5 import Tree, text
from cqp_deploy.ir.chip import DECAY_UNITY, THRESHOLD, WEIGHT
from cqp_deploy.ir.network import Layer, Neurons

_READOUT_SCALE = 64


def import_netx(file: Tree) -> Imported:
    entries = {f"layer/{key}": file["layer"][key] for key in sorted(file["layer"], key=int)}
    if problems := {
        name: problem for name, entry in entries.items() if (problem := _problem(entry))
    }:
        raise unsupported(problems)
    notes: list[str] = []
    layers = tuple(
        _layer(name, entry, notes)
        for name, entry in entries.items()
        if "weight" in entry and text(entry["type"]) != "input"
    )
    return Imported(layers, notes, takes_spikes=True)


def _problem(entry: Tree) -> str | None:
    kind, neuron = text(entry["type"]), entry.get("neuron")
    if kind == "input" and neuron:
        return "an input block with its own neurons; export the layers after it, and give its spikes as data"
    if kind not in ("dense", "dense_rec", "input", "flatten"):
        return kind
    if np.any(entry.get("delay", 0)):
        return "delays"
    if neuron and text(neuron["type"]) not in ("CUBA", "LOIHI"):
        return f"{text(neuron['type'])} neurons"
    if neuron and (
        np.any(neuron.get("gradedSpike", False)) or np.any(neuron.get("refDelay", 1) > 1)
    ):
        return "graded or refractory neurons"
    return None


def _layer(name: str, entry: Tree, notes: list[str]) -> Layer:
    size = int(np.prod(entry["shape"]))
    keys = ("weight", "weight_rec") if text(entry["type"]) == "dense_rec" else ("weight",)
    matrices = [_whole(entry[key]).reshape(size, -1) for key in keys]
    joined = torch.cat(matrices, dim=1)
    if not WEIGHT.holds(joined.int()) and joined.abs().max() > WEIGHT.high // 2:
        notes.append(f"'{name}' has weights of more than the chip's 8 bits, which are rounded.")
    neuron = entry.get(
        "neuron", {"iDecay": DECAY_UNITY, "vDecay": DECAY_UNITY, "vThMant": THRESHOLD.high}
    )
    synaptic, membrane, threshold = (
        int(np.ravel(neuron[key]).item()) for key in ("iDecay", "vDecay", "vThMant")
    )
    if synaptic == 0 or membrane == DECAY_UNITY:
        notes.append(f"'{name}' has a decay just outside the chip's 12 bits. It moves by 1/4096.")
    fires = threshold < THRESHOLD.high
    scale = max(threshold, 1) if fires else _READOUT_SCALE
    neurons = Neurons.of(
        size,
        synaptic_decay=1 - synaptic / DECAY_UNITY,
        membrane_decay=1 - membrane / DECAY_UNITY,
        threshold=threshold / scale if fires else 1.0,
        drive=_whole(entry.get("bias", 0)) / scale,
        reset="zero",
        fires=fires,
    )
    layer = Layer(name, matrices[0] / scale, torch.zeros(size), neurons, chip_scale=float(scale))
    return replace(layer, recurrent=matrices[1] / scale) if len(matrices) > 1 else layer


def _whole(values: object) -> Tensor:
    """Cut to whole numbers, as lava-dl does when it loads them."""
    return torch.from_numpy(np.array(values, dtype=np.float32)).trunc()
