"""lava-dl's netx format: HDF5 that `lava.lib.dl.netx.hdf5.Network` loads."""

import io
from collections.abc import Iterator
from pathlib import Path

import h5py
import numpy as np

from cqp_deploy.backends.lava.export import write_program
from cqp_deploy.hardware.fit.placement import Placement
from cqp_deploy.ir.chip import ChipLayer, ChipNetwork
from cqp_deploy.support.errors import InputError


def write_netx(chip: ChipNetwork, placement: Placement, folder: Path) -> None:
    """`chip` must have been quantised for netx, and placed all Dense or all Sparse."""
    problems = [f"layer '{layer.name}' {p}" for layer in chip.layers for p in _inexpressible(layer)]
    if problems:
        raise InputError(
            f"netx cannot express this network: {'; '.join(problems)}.",
            "Use --format lava. For a reset, --subtract convert also serves.",
        )
    content = io.BytesIO()
    with h5py.File(content, "w") as file:
        for index, layer in enumerate(chip.layers):
            _write_layer(file.create_group(f"layer/{index}"), layer)
    (folder / "network.net").write_bytes(content.getvalue())
    settings = {"format": "netx", "sparse_fc_layer": placement.layers[0].sparse}
    write_program(chip, folder, settings, [{} for _ in chip.layers], {})


def _inexpressible(layer: ChipLayer) -> Iterator[str]:
    for projection in layer.projections:
        if projection.role == "reset":
            yield "resets by subtraction"
        elif projection.role == "bias":
            yield "has a bias that feeds its synaptic current"
        elif (
            int(projection.weights.max()) <= 0 and (-int(projection.weights.min())).bit_count() == 1
        ):
            yield "has only negative weights down to a power of two, which lava-dl loads wrongly"
    if len(layer.du.unique()) > 1 or len(layer.dv.unique()) > 1:
        yield "has decays that differ between its neurons"


def _write_layer(group: h5py.Group, layer: ChipLayer) -> None:
    kind = "dense_rec" if layer.has_feedback else "dense"
    fields = {
        "type": np.array([kind], dtype="S10"),
        "shape": np.array([layer.size]),
        "inFeatures": layer.weights.shape[1],
        "outFeatures": layer.size,
        "bias": layer.bias.numpy(),
        "neuron/type": "CUBA",
        "neuron/iDecay": int(layer.du[0]) + 1,
        "neuron/vDecay": int(layer.dv[0]),
        "neuron/vThMant": layer.threshold,
        "neuron/refDelay": 1,
        "neuron/gradedSpike": False,
    }
    for name, projection in zip(("weight", "weight_rec"), layer.projections, strict=False):
        fields[name] = projection.weights.numpy()
    for name, value in fields.items():
        group.create_dataset(name, data=value, track_times=False)
