"""Copy what Lava will run out of a bundle, having checked that it is safe and whole."""

import json
import shutil
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from cqp_deploy.backends.bundle import FILES, Bundle, sha256
from cqp_deploy.backends.lava.export import PROGRAM_FILES
from cqp_deploy.importers.hdf5 import read_hdf5
from cqp_deploy.ir.chip import ChipNetwork
from cqp_deploy.support.errors import InputError
from cqp_deploy.support.limits import MAX_MODEL_BYTES, check_shape, reading

# SHA-256 of the program files that earlier releases wrote. Add the old one when a file changes.
_RELEASED_PROGRAM_FILES: frozenset[str] = frozenset()


def stage(bundle: Bundle, folder: Path, trust_program: bool) -> None:
    """Only the listed files are copied, so nothing else in a bundle can be imported."""
    if bundle.manifest.format == "nir":
        raise InputError(
            f"{bundle.folder} is a NIR export, which Lava does not run.",
            "Export the model with --format lava or netx, and verify that.",
        )
    folder.mkdir()
    for name in FILES[bundle.manifest.format]:
        shutil.copyfile(bundle.folder / name, folder / name)
    for name, source in PROGRAM_FILES.items():
        if not trust_program and sha256(folder / name) not in {
            sha256(source),
            *_RELEASED_PROGRAM_FILES,
        }:
            raise InputError(
                f"{bundle.folder / name} is not a program that cqp-deploy wrote, so it was not run.",
                "Export the model again; or, if you have read and trust it, pass --trust-program.",
            )
    with reading(bundle.folder / "network.json"):
        description = json.loads((folder / "network.json").read_bytes())
        _check_description(description, bundle)
    with reading(bundle.folder / "parameters.npz"):
        _check_parameters(folder / "parameters.npz", description, bundle.chip)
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
    whole = []
    for described, layer in zip(description["layers"], chip.layers, strict=True):
        for projection in layer.projections if description["format"] == "lava" else ():
            connection = described["connections"][projection.role]
            whole += [described["vth"], described["bias_exp"], connection["weight_exp"]]
            whole += [
                connection["num_weight_bits"],
                ("Dense", "Sparse").index(connection["process"]),
            ]
    if not all(isinstance(n, int | float) for n in numbers) or not all(
        isinstance(n, int) and abs(n) < 2**31 for n in whole
    ):
        raise ValueError("a parameter is not a number that Lava takes")


def _check_parameters(path: Path, description: Any, chip: ChipNetwork) -> None:
    with zipfile.ZipFile(path) as archive:
        check_shape(
            [sum(member.file_size for member in archive.infolist())], path.name, MAX_MODEL_BYTES
        )
    shapes = {f"input.{name}": chip.coding.kept.shape for name in ("kept", "offset", "gain")}
    for index, layer in enumerate(chip.layers if description["format"] == "lava" else ()):
        shapes |= {f"{index}.{name}": (layer.size,) for name in ("du", "dv", "bias_mant")}
        shapes |= {f"{index}.{p.role}": tuple(p.weights.shape) for p in layer.projections}
    with np.load(path, allow_pickle=False) as arrays:
        for name, shape in shapes.items():
            if arrays[name].shape != shape:
                raise ValueError(f"'{name}' has shape {arrays[name].shape}, not {shape}")
        if not 0 <= arrays["input.kept"].min() <= arrays["input.kept"].max() < chip.coding.features:
            raise ValueError("'input.kept' names inputs that do not exist")
