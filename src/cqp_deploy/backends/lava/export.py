"""The files of a Lava bundle: its program, and the parameters that the program loads."""

import json
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cqp_deploy.hardware.fit.placement import LayerPlacement, Placement
from cqp_deploy.ir import input_coding, unrolling
from cqp_deploy.ir.chip import ChipLayer, ChipNetwork, weight_bits
from cqp_deploy.ir.connections import INPUT, Connection
from cqp_deploy.ir.graph import depths, outgoing

_PROGRAM = Path(__file__).parent / "program"
README = _PROGRAM / "README.md"
PROGRAM_FILES = {
    "run.py": _PROGRAM / "run.py",
    "lava_graph.py": _PROGRAM / "lava_graph.py",
    "lava_running.py": _PROGRAM / "lava_running.py",
    "lava_synapses.py": _PROGRAM / "lava_synapses.py",
    "self_check.py": _PROGRAM / "self_check.py",
    "output_coding.py": _PROGRAM / "output_coding.py",
    "input_coding.py": Path(input_coding.__file__),
    "unrolling.py": Path(unrolling.__file__),
}

Arrays = dict[str, NDArray[Any]]


def write_lava(chip: ChipNetwork, placement: Placement, folder: Path) -> None:
    write_program(chip, placement, folder, {"format": "lava"}, len(chip.layers))


def describe_layers(chip: ChipNetwork) -> list[dict[str, Any]]:
    """What network.json says of each layer's place in the graph."""
    return [
        {
            "name": layer.name,
            "size": layer.size,
            "shape": layer.shape,
            "fires": layer.fires,
            "graded": layer.graded,
            "parts": layer.parts,
            "depth": depth,
            "flush_steps": chip.flush_steps(index),
        }
        for index, (layer, depth) in enumerate(zip(chip.layers, depths(chip.layers), strict=True))
    ]


def describe_wiring(connection: Connection) -> dict[str, Any]:
    """What network.json says of an aligned connection, apart from how its weights are stored."""
    return {
        "role": connection.role,
        "source": connection.source,
        "pattern": connection.pattern.description(),
        "delay": connection.delay.description(),
        "wait": connection.wait,
    }


def layer_arrays(index: int, layer: ChipLayer) -> Arrays:
    named = {"du": layer.du, "dv": layer.dv, "bias_mant": layer.bias} | layer.named_tensors()
    return {f"{index}.{name}": values.numpy() for name, values in named.items()}


def _describe_processes(layer: ChipLayer, placed: LayerPlacement) -> dict[str, Any]:
    connections = {
        key: {
            "process": placed.storage(connection),
            "weight_exp": connection.exponent,
            "num_weight_bits": weight_bits(connection),
        }
        | describe_wiring(connection)
        for key, connection in zip(layer.keys, placed.node.incoming, strict=True)
    }
    return {"vth": layer.threshold, "bias_exp": layer.bias_exponent, "connections": connections}


def _message_bits(chip: ChipNetwork) -> int:
    """Intel's examples send graded input in 24 bits, and in 16 through the adapter for a Conv."""
    if chip.input_levels is None:
        return 0
    return 16 if any(c.shared for _, c in outgoing(chip.layers, INPUT)) else 24


def write_program(
    chip: ChipNetwork, placement: Placement, folder: Path, settings: dict[str, Any], built: int
) -> None:
    """The program builds the first `built` layers itself. lava-dl builds those of a netx file."""
    coding, layers = chip.coding, describe_layers(chip)
    arrays: Arrays = {}
    for index, layer in enumerate(chip.layers[:built]):
        layers[index] |= _describe_processes(layer, placement.layers[index])
        arrays |= layer_arrays(index, layer)
    description = settings | {
        "steps": chip.steps,
        "period": chip.period,
        "rounding_proof": chip.rounding_proof,
        "class_names": chip.history.class_names,
        "readout": chip.readout.model_dump(),
        "input": {
            "encoding": coding.encoding,
            "sample_shape": coding.sample_shape,
            "floor": coding.floor,
            "send_once": coding.send_once,
            "delta_threshold": coding.delta_threshold,
            "frames_a_step": coding.frames_a_step,
            "levels": chip.input_levels,
            "message_bits": _message_bits(chip),
            "time_last": chip.history.time_last,
        },
        "layers": layers,
    }
    (folder / "network.json").write_text(json.dumps(description, indent=2) + "\n", encoding="utf-8")
    stored: dict[str, Any] = {
        f"input.{name}": getattr(coding, name) for name in ("kept", "offset", "gain")
    }
    stored.update(arrays)
    np.savez_compressed(folder / "parameters.npz", **stored)
    for name, source in (PROGRAM_FILES | {README.name: README}).items():
        (folder / name).write_bytes(source.read_bytes())
