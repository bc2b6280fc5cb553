"""Copy what Lava will run out of a bundle, having checked that it is safe and whole."""

import json
import shutil
import zipfile
from pathlib import Path
from typing import Any, get_args

import numpy as np

from cqp_deploy.backends.bundle import Bundle, sha256
from cqp_deploy.backends.lava.export import (
    PROGRAM_FILES,
    describe_layers,
    describe_wiring,
    layer_arrays,
)
from cqp_deploy.backends.netx import has_input_block
from cqp_deploy.hardware.fit.resources import Storage
from cqp_deploy.ir.chip import ChipLayer
from cqp_deploy.ir.graph import MAX_DELAY, aligned
from cqp_deploy.support.errors import InputError
from cqp_deploy.support.hdf5 import read_hdf5
from cqp_deploy.support.limits import MAX_MODEL_BYTES, check_archive, reading

# SHA-256 of the program files that earlier releases wrote. Add the old one when a file changes.
_RELEASED_PROGRAM_FILES = {
    "run.py": ("553ee69f840c6623947d474dd2bb7ecb013043404f745569b3fed0cc330f4e33",),
    "input_coding.py": ("20bcd195a498fba32385fc901a9113d2b1c01b1f5d1b4ca48d495c7fd206ea3e",),
    "lava_graph.py": ("b692596ef59f00dc7f5626db7302fb02b7b1c4c56423b05b4798695becedbcee",),
}


def stage(bundle: Bundle, folder: Path, trust_program: bool) -> None:
    """Only the listed files are copied, so nothing else in a bundle can be imported."""
    if bundle.manifest.format == "nir":
        raise InputError(
            f"{bundle.folder} is a NIR export, which Lava does not run.",
            "Export the model with --format lava or netx, and verify that.",
        )
    folder.mkdir()
    for name in bundle.manifest.files:
        shutil.copyfile(bundle.folder / name, folder / name)
    for name in filter(PROGRAM_FILES.get, bundle.manifest.files):
        known = (sha256(PROGRAM_FILES[name]), *_RELEASED_PROGRAM_FILES.get(name, ()))
        if not trust_program and sha256(folder / name) not in known:
            raise InputError(
                f"{bundle.folder / name} is not a program that cqp-deploy wrote, so it was not run.",
                "Export the model again; or, if you have read and trust it, pass --trust-program.",
            )
    with reading(bundle.folder / "network.json"):
        description = json.loads((folder / "network.json").read_bytes())
        _check_description(description, bundle)
    with reading(bundle.folder / "parameters.npz"):
        _check_parameters(folder / "parameters.npz", bundle)
    if bundle.manifest.format == "netx":
        read_hdf5(bundle.folder / "network.net")


def _check_description(description: Any, bundle: Bundle) -> None:
    """Values may differ from the integer network's: the comparison finds those. Shapes may not."""
    chip, given = bundle.chip, description["input"]
    found = [description[key] for key in ("format", "period", "steps")]
    found += [given["encoding"], tuple(given["sample_shape"])]
    found += [(layer["size"], layer["fires"]) for layer in description["layers"]]
    expected = [
        bundle.manifest.format,
        chip.period,
        chip.steps,
        chip.coding.encoding,
        chip.coding.sample_shape,
    ]
    expected += [(layer.size, layer.fires) for layer in chip.layers]
    if found != expected:
        raise ValueError("its layers, input or steps are not those of chip.safetensors")
    numbers = [given["floor"], given["send_once"], given["levels"] or 0]
    if description["format"] == "netx":
        numbers.append(description["sparse_fc_layer"])
    whole = [given["message_bits"]] if bundle.manifest.format_version > 1 else []
    for described, layer in zip(description["layers"], _built_layers(bundle), strict=False):
        for key in layer.keys:
            connection = described["connections"][key]
            whole += [described["vth"], described["bias_exp"], connection["weight_exp"]]
            whole += [connection["num_weight_bits"], get_args(Storage).index(connection["process"])]
    if bundle.manifest.format_version > 1:
        _check_graph(description["layers"], bundle)
        if any(
            given[key] != getattr(chip.coding, key) for key in ("delta_threshold", "frames_a_step")
        ):
            raise ValueError("its input is not that of chip.safetensors")
        if description["readout"] != chip.readout.model_dump(mode="json"):
            raise ValueError("its readout is not that of chip.safetensors")
    if not all(isinstance(n, int | float) for n in numbers) or not all(
        isinstance(n, int) and abs(n) < 2**31 for n in whole
    ):
        raise ValueError("a parameter is not a number that Lava takes")


def _check_graph(layers: list[Any], bundle: Bundle) -> None:
    pairs = list(zip(layers, describe_layers(bundle.chip), strict=True))
    for described, layer in zip(layers, _built_layers(bundle), strict=False):
        wiring = described["connections"]
        if list(wiring) != layer.keys:
            raise ValueError(f"the connections of '{layer.name}' are not those of chip.safetensors")
        pairs += zip(wiring.values(), map(describe_wiring, layer.incoming), strict=True)
    for found, expected in pairs:
        for key, value in json.loads(json.dumps(expected)).items():
            if key != "name" and found[key] != value:
                raise ValueError(f"a '{key}' is not that of chip.safetensors")


def _built_layers(bundle: Bundle) -> list[ChipLayer]:
    """Those that the program builds from its own parameters, and not through lava-dl."""
    layers = aligned(bundle.chip.layers)
    return layers if bundle.manifest.format == "lava" else layers[: has_input_block(bundle.chip)]


def _check_parameters(path: Path, bundle: Bundle) -> None:
    with zipfile.ZipFile(path) as archive:
        check_archive(archive, path, MAX_MODEL_BYTES)
    coding = bundle.chip.coding
    shapes = {f"input.{name}": coding.kept.shape for name in ("kept", "offset", "gain")}
    for index, layer in enumerate(_built_layers(bundle)):
        shapes |= {name: values.shape for name, values in layer_arrays(index, layer).items()}
        if bundle.manifest.format_version == 1 and layer.with_roles("reset"):
            shapes[f"{index}.reset"] = (layer.size, layer.size)
    with np.load(path, allow_pickle=False) as arrays:
        for name, shape in shapes.items():
            if arrays[name].shape != shape:
                raise ValueError(f"'{name}' has shape {arrays[name].shape}, not {shape}")
            # Lava hangs on a delay that is out of range.
            if name.endswith(".delay") and not np.isin(arrays[name], range(MAX_DELAY + 1)).all():
                raise ValueError(f"'{name}' has a delay outside 0..{MAX_DELAY}")
        if not 0 <= arrays["input.kept"].min() <= arrays["input.kept"].max() < coding.features:
            raise ValueError("'input.kept' names inputs that do not exist")
