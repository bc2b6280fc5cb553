"""Networks on disk: safetensors, with one versioned JSON header. Nothing is unpickled."""

import json
from pathlib import Path
from typing import Any, TypeVar

import safetensors
import safetensors.torch
import torch
from torch import Tensor

from cqp_deploy.ir.chip import ChipLayer, ChipNetwork
from cqp_deploy.ir.connections import Connection, Delay, Node
from cqp_deploy.ir.headers import (
    ChipHeader,
    ChipLayerHeader,
    CodingHeader,
    LayerHeader,
    NetworkHeader,
    NodeHeader,
)
from cqp_deploy.ir.history import SPLITS, Fingerprint, History
from cqp_deploy.ir.input_coding import InputCoding
from cqp_deploy.ir.migration import from_format_1
from cqp_deploy.ir.network import Layer, Network
from cqp_deploy.ir.neurons import Neurons
from cqp_deploy.support import ownership
from cqp_deploy.support.errors import InputError
from cqp_deploy.support.files import write_atomically
from cqp_deploy.support.limits import (
    MAX_MODEL_BYTES,
    check_file,
    check_shape,
    check_version,
    damaged,
    reading,
)
from cqp_deploy.support.record import Record

FORMAT_VERSION = 2
_HEADER_KEY = "cqp_deploy"
_NEURON_FIELDS = ("synaptic_decay", "membrane_decay", "threshold", "drive")

_Header = TypeVar("_Header", bound=Record)
_Tensors = dict[str, Tensor]


def network_bytes(network: Network) -> bytes:
    tensors: _Tensors = {}
    return _serialise(_pack_network(network, tensors, ""), tensors)


def save_network(network: Network, path: Path) -> None:
    write_atomically(path, network_bytes(network))


def load_network(path: Path) -> Network:
    return _unpack_network(*_opened(path, NetworkHeader), "")


def save_chip(chip: ChipNetwork, path: Path) -> None:
    integers: _Tensors = {}
    layers = []
    for index, layer in enumerate(chip.layers):
        named = {"du": layer.du, "dv": layer.dv, "bias_mantissa": layer.bias}
        integers |= {f"{index}.{name}": values for name, values in named.items()}
        layers.append(
            ChipLayerHeader(
                **_pack_node(layer, integers, str(index)),
                threshold=layer.threshold,
                bias_exponent=layer.bias_exponent,
                fires=layer.fires,
                scale=layer.scale,
                parts=layer.parts,
            )
        )
    tensors = {name: values.to(torch.int16) for name, values in integers.items()}
    header = ChipHeader(
        coding=_pack_coding(chip.coding, tensors, ""),
        input_levels=chip.input_levels,
        steps=chip.steps,
        period=chip.period,
        layers=layers,
        history=_pack_history(chip.history, tensors, ""),
        readout=chip.chosen_readout,
    )
    write_atomically(path, _serialise(header, tensors))


def load_chip(path: Path) -> ChipNetwork:
    header, tensors = _opened(path, ChipHeader)
    layers = tuple(
        ChipLayer(
            layer.name,
            layer.shape,
            _unpack_connections(layer, tensors, str(index), torch.int32),
            du=tensors[f"{index}.du"].int(),
            dv=tensors[f"{index}.dv"].int(),
            threshold=layer.threshold,
            bias=tensors[f"{index}.bias_mantissa"].int(),
            bias_exponent=layer.bias_exponent,
            fires=layer.fires,
            scale=layer.scale,
            graded=layer.graded,
            parts=layer.parts,
        )
        for index, layer in enumerate(header.layers)
    )
    coding = _unpack_coding(header.coding, tensors, "")
    return ChipNetwork(
        coding,
        header.input_levels,
        header.steps,
        header.period,
        layers,
        _unpack_history(header.history, tensors, ""),
        header.readout,
    )


def is_our_file(path: Path) -> bool:
    """Whether the file starts like one of ours, even if the rest is damaged."""
    return ownership.is_ours(path, ownership.MODEL)


def _serialise(header: Record, tensors: _Tensors) -> bytes:
    fields = {"format_version": FORMAT_VERSION, **header.model_dump(mode="json")}
    separate = {name: values.detach().contiguous().clone() for name, values in tensors.items()}
    return safetensors.torch.save(separate, metadata={_HEADER_KEY: json.dumps(fields)})


class _Stored(dict[str, Tensor]):
    """A file's tensors. One that its header names must be there."""

    def __init__(self, path: Path) -> None:
        self._path = path

    def __missing__(self, name: str) -> Tensor:
        raise damaged(self._path, f"it lacks the tensor '{name}'")


def _opened(path: Path, kind: type[_Header]) -> tuple[_Header, _Tensors]:
    check_file(path, MAX_MODEL_BYTES, "model file")
    tensors = _Stored(path)
    with reading(path), safetensors.safe_open(path, framework="pt") as file:
        fields: dict[str, Any] = dict(json.loads((file.metadata() or {})[_HEADER_KEY]))
        version = fields.pop("format_version", None)
        check_version(version, FORMAT_VERSION, path)
        for name in file.keys():  # noqa: SIM118 (it is no dict)
            check_shape(file.get_slice(name).get_shape(), f"'{name}' in {path}")
            tensors[name] = file.get_tensor(name).clone()
            if not tensors[name].numel():
                raise damaged(path, f"the tensor '{name}' is empty")
        if fields.get("kind") == "chip" and kind is NetworkHeader:
            raise InputError(
                f"{path} is the integer network of a bundle, not a model.",
                "Pass the model that it was exported from.",
            )
        if version == 1:
            from_format_1(fields, tensors)
        return kind.model_validate(fields), tensors


def _pack_history(history: History, tensors: _Tensors, prefix: str) -> History:
    for split in SPLITS:
        if history.fingerprint and len(hashes := history.fingerprint.hashes(split)):
            tensors[f"{prefix}fingerprint.{split}"] = torch.tensor(hashes)
    return history


def _unpack_history(history: History, tensors: _Tensors, prefix: str) -> History:
    if f"{prefix}fingerprint.train" not in tensors:
        return history
    stored = {s: tensors.get(f"{prefix}fingerprint.{s}", torch.empty(0)) for s in SPLITS}
    found = Fingerprint.of({split: values.long().numpy() for split, values in stored.items()})
    return history.model_copy(update={"fingerprint": found})


def _pack_coding(coding: InputCoding, tensors: _Tensors, prefix: str) -> CodingHeader:
    for name in ("kept", "offset", "gain"):
        tensors[f"{prefix}input.{name}"] = torch.tensor(getattr(coding, name))
    return CodingHeader.model_validate(coding, from_attributes=True)


def _unpack_coding(header: CodingHeader, tensors: _Tensors, prefix: str) -> InputCoding:
    check_shape(header.sample_shape, "The model's input")
    return InputCoding(
        kept=tensors[f"{prefix}input.kept"].long().numpy(),
        offset=tensors[f"{prefix}input.offset"].float().numpy(),
        gain=tensors[f"{prefix}input.gain"].float().numpy(),
        **header.model_dump(),
    )


def _pack_node(layer: Node, tensors: _Tensors, name: str) -> dict[str, Any]:
    tensors |= {f"{name}.{key}": values for key, values in layer.named_tensors().items()}
    connections = {
        key: {
            "role": connection.role,
            "source": connection.source,
            "pattern": connection.pattern,
            "delay": connection.delay.description(),
            "fixed": connection.fixed,
            "exponent": connection.exponent,
            "listed": connection.listed,
        }
        for key, connection in zip(layer.keys, layer.incoming, strict=True)
    }
    return {
        "name": layer.name,
        "shape": layer.shape,
        "connections": connections,
        "graded": layer.graded,
    }


def _unpack_connections(
    layer: NodeHeader, tensors: _Tensors, name: str, dtype: torch.dtype
) -> tuple[Connection, ...]:
    return tuple(
        Connection(
            header.source,
            tensors[f"{name}.{key}"].to(dtype),
            header.pattern,
            Delay.of(header.delay)
            if isinstance(header.delay, int)
            else Delay.of(tensors[f"{name}.{key}.delay"], header.delay == "target"),
            header.role,
            header.fixed,
            header.exponent,
            listed=header.listed,
        )
        for key, header in layer.connections.items()
    )


def _pack_network(network: Network, tensors: _Tensors, prefix: str) -> NetworkHeader:
    layers = []
    for index, layer in enumerate(network.layers):
        named = dict(zip(_NEURON_FIELDS, layer.neurons.parameters, strict=True), bias=layer.bias)
        tensors |= {f"{prefix}{index}.{name}": values for name, values in named.items()}
        layers.append(
            LayerHeader(
                **_pack_node(layer, tensors, f"{prefix}{index}"),
                reset=layer.neurons.reset,
                fires=layer.neurons.fires,
                chip_scale=layer.chip_scale,
                gate=layer.gate,
                delta_threshold=layer.delta_threshold,
                max_of_currents=layer.max_of_currents,
            )
        )
    return NetworkHeader(
        coding=_pack_coding(network.coding, tensors, prefix),
        steps=network.steps,
        layers=layers,
        history=_pack_history(network.history, tensors, prefix),
        readout=network.chosen_readout,
        original=_pack_network(network.original, tensors, f"{prefix}original.")
        if network.original
        else None,
    )


def _unpack_network(header: NetworkHeader, tensors: _Tensors, prefix: str) -> Network:
    def unpack_layer(name: str, layer: LayerHeader) -> Layer:
        synaptic, membrane, threshold, drive = (
            tensors[f"{name}.{field}"].float() for field in _NEURON_FIELDS
        )
        return Layer(
            layer.name,
            layer.shape,
            _unpack_connections(layer, tensors, name, torch.float32),
            tensors[f"{name}.bias"].float(),
            Neurons(synaptic, membrane, threshold, drive, layer.reset, layer.fires),
            layer.chip_scale,
            layer.gate,
            layer.max_of_currents,
            layer.delta_threshold,
            graded=layer.graded,
        )

    original = header.original
    return Network(
        _unpack_coding(header.coding, tensors, prefix),
        header.steps,
        tuple(unpack_layer(f"{prefix}{n}", layer) for n, layer in enumerate(header.layers)),
        _unpack_history(header.history, tensors, prefix),
        _unpack_network(original, tensors, f"{prefix}original.") if original else None,
        header.readout,
    )
