"""The files of a Lava bundle: its program, and the parameters that the program loads."""

import json
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cqp_deploy.hardware.fit.placement import Placement
from cqp_deploy.ir import input_coding
from cqp_deploy.ir.chip import ChipNetwork
from cqp_deploy.ir.topology import weight_bits

_PROGRAM = Path(__file__).parent / "program"
PROGRAM_FILES = {
    "run.py": _PROGRAM / "run.py",
    "lava_graph.py": _PROGRAM / "lava_graph.py",
    "input_coding.py": Path(input_coding.__file__),
}


def write_lava(chip: ChipNetwork, placement: Placement, folder: Path) -> None:
    layers = []
    arrays: dict[str, NDArray[Any]] = {}
    for index, (layer, placed) in enumerate(zip(chip.layers, placement.layers, strict=True)):
        connections = {
            projection.role: {
                "process": "Sparse" if placed.is_sparse(projection.role) else "Dense",
                "weight_exp": projection.exponent,
                "num_weight_bits": weight_bits(projection),
            }
            for projection in layer.projections
        }
        layers.append(
            {"vth": layer.threshold, "bias_exp": layer.bias_exponent, "connections": connections}
        )
        named = {"du": layer.du, "dv": layer.dv, "bias_mant": layer.bias}
        named |= {projection.role: projection.weights for projection in layer.projections}
        arrays |= {f"{index}.{name}": values.numpy() for name, values in named.items()}
    write_program(chip, folder, {"format": "lava"}, layers, arrays)


def write_program(
    chip: ChipNetwork,
    folder: Path,
    settings: dict[str, Any],
    layers: list[dict[str, Any]],
    arrays: dict[str, NDArray[Any]],
) -> None:
    """What the Lava and the netx form share."""
    coding = chip.coding
    description = settings | {
        "steps": chip.steps,
        "period": chip.period,
        "class_names": chip.history.class_names,
        "input": {
            "encoding": coding.encoding,
            "sample_shape": coding.sample_shape,
            "floor": coding.floor,
            "send_once": coding.send_once,
            "levels": chip.input_levels,
        },
        "layers": [
            {"name": layer.name, "size": layer.size, "fires": layer.fires} | described
            for layer, described in zip(chip.layers, layers, strict=True)
        ],
    }
    (folder / "network.json").write_text(json.dumps(description, indent=2) + "\n", encoding="utf-8")
    stored: dict[str, Any] = {
        f"input.{name}": getattr(coding, name) for name in ("kept", "offset", "gain")
    }
    stored.update(arrays)
    np.savez_compressed(folder / "parameters.npz", **stored)
    for name, source in (PROGRAM_FILES | {"README.md": _PROGRAM / "README.md"}).items():
        (folder / name).write_bytes(source.read_bytes())
