"""Tell a model's format from its first bytes, and hand it to that importer."""

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch

from cqp_deploy.importers.checkpoint import import_checkpoint
from cqp_deploy.importers.checkpoint_file import (
    open_checkpoint,
    open_safetensors,
    rebuilt,
    whole_module_in,
)
from cqp_deploy.importers.imported import Imported, ShapeOfData
from cqp_deploy.importers.leftovers import leftovers
from cqp_deploy.importers.live.module import import_module
from cqp_deploy.importers.module_file import build_module, load_weights
from cqp_deploy.importers.netx import import_netx
from cqp_deploy.importers.nir_graph import import_nir
from cqp_deploy.importers.options import Options
from cqp_deploy.support.errors import InputError
from cqp_deploy.support.hdf5 import read_hdf5
from cqp_deploy.support.notes import Note

_FORMATS = "Give a cqp-deploy model, a PyTorch checkpoint, a NIR graph or a lava-dl netx file."


def import_any(
    model: Any, options: Options, sample_shape: ShapeOfData
) -> tuple[list[Imported], str]:
    """The ways in which the model can be read, the likeliest first; and the name of its format."""
    path = Path(model) if isinstance(model, str | os.PathLike) else None
    content = _content(path) if path else model
    notes: list[Note] = []
    if options.module:
        content = _users_module(model, content, options.module, notes)
    if isinstance(content, torch.nn.Module):
        imported = import_module(content, options, sample_shape)
        return [replace(imported, notes=notes + imported.notes)], "module"
    if path and content is None:
        return _import_hdf5(path, options)
    if not path and not isinstance(content, Mapping):
        raise InputError(
            f"A {type(model).__name__} is not a model.",
            "Pass a path, a torch.nn.Module or a state dict.",
        )
    if path and (whole := whole_module_in(content)) and (sequence := rebuilt(whole, path)):
        return [replace(import_module(sequence, options, sample_shape), original=None)], "pickle"
    return import_checkpoint(content if path else dict(content), options, path), "checkpoint"


def _import_hdf5(path: Path, options: Options) -> tuple[list[Imported], str]:
    tree = read_hdf5(path)
    if "node" in tree:
        versions, form = import_nir(tree, options), "NIR"
    elif "layer" in tree:
        versions, form = [replace(import_netx(tree), built_dense=True)], "netx"
    else:
        raise InputError(f"{path} is HDF5, but neither NIR nor netx.", _FORMATS)
    doubts = leftovers(tree, path.name, "fields")
    doubts += leftovers(tree.attributes, path.name, "attributes")
    return [replace(each, doubts=[*each.doubts, *doubts]) for each in versions], form


def _content(path: Path) -> Any:
    """What a checkpoint holds, or None for HDF5."""
    with path.open("rb") as file:
        head = file.read(9)
    if head.startswith(b"\x89HDF"):
        return None
    if head[8:] == b"{" and head[4:8] == bytes(4):
        return open_safetensors(path)
    if head.startswith((b"PK\x03\x04", b"\x80")):
        return {} if (content := open_checkpoint(path)) is None else content
    raise InputError(f"{path} is not a model in any known format.", _FORMATS)


def _users_module(model: Any, weights: Any, named: str, notes: list[Note]) -> torch.nn.Module:
    if isinstance(weights, torch.nn.Module):
        raise InputError("--module builds a module, but one was given.", "Leave one out.")
    module = build_module(named)
    if model is None:
        notes.append(Note("no_weights_given"))
    else:
        load_weights(module, dict(weights) if isinstance(weights, Mapping) else weights, notes)
    return module
