"""Tell a model's format from its first bytes, and hand it to that importer."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch

from cqp_deploy.importers.checkpoint import import_checkpoint
from cqp_deploy.importers.checkpoint_file import open_checkpoint, open_safetensors
from cqp_deploy.importers.hdf5 import read_hdf5
from cqp_deploy.importers.imported import Imported, ShapeOfData
from cqp_deploy.importers.netx import import_netx
from cqp_deploy.importers.nir_graph import import_nir
from cqp_deploy.importers.options import Options
from cqp_deploy.support.errors import InputError
from cqp_deploy.support.limits import reading

_FORMATS = "Give a cqp-deploy model, an snnTorch checkpoint, a NIR graph or a lava-dl netx file."


def import_file(path: Path, options: Options) -> tuple[Imported, str]:
    """The import, and the name of its format."""
    with reading(path):
        with path.open("rb") as file:
            head = file.read(9)
        if head.startswith(b"\x89HDF"):
            content = read_hdf5(path)
            if "node" in content:
                return import_nir(content, options), "NIR"
            if "layer" in content:
                return import_netx(content), "netx"
            raise InputError(f"{path} is HDF5, but neither NIR nor netx.", _FORMATS)
        if head[8:] == b"{" and head[4:8] == bytes(4):
            return import_checkpoint(open_safetensors(path), options), "checkpoint"
        if head.startswith((b"PK\x03\x04", b"\x80")):
            return import_checkpoint(open_checkpoint(path), options), "checkpoint"
    raise InputError(f"{path} is not a model in any known format.", _FORMATS)


def import_object(model: Any, options: Options, sample_shape: ShapeOfData) -> tuple[Imported, str]:
    if isinstance(model, torch.nn.Module):
        from cqp_deploy.importers.live.module import import_module

        return import_module(model, options, sample_shape), "module"
    if isinstance(model, Mapping):
        return import_checkpoint(dict(model), options), "checkpoint"
    raise InputError(
        f"A {type(model).__name__} is not a model.",
        "Pass a path, a torch.nn.Module or a state dict.",
    )
