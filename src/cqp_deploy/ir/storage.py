"""Networks on disk: safetensors, with one versioned JSON header. Nothing is unpickled."""

import json
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Literal, TypeVar

import safetensors
import safetensors.torch
import torch
from pydantic import PositiveFloat, PositiveInt, ValidationError
from torch import Tensor

from cqp_deploy.ir.chip import ChipLayer, ChipNetwork, Projection, Role
from cqp_deploy.ir.input_coding import Encoding, InputCoding
from cqp_deploy.ir.network import History, Layer, Network, Neurons, Reset
from cqp_deploy.support.errors import InputError
from cqp_deploy.support.files import write_atomically
from cqp_deploy.support.limits import MAX_MODEL_BYTES, check_file, check_shape, check_version
from cqp_deploy.support.record import Record, describe_problems

FORMAT_VERSION = 1
_HEADER_KEY = "cqp_deploy"
_NEURON_FIELDS = ("synaptic_decay", "membrane_decay", "threshold", "drive")

_Header = TypeVar("_Header", bound=Record)
_Reader = Callable[[str, torch.dtype], Tensor]


class _CodingHeader(Record):
    encoding: Encoding
    sample_shape: tuple[PositiveInt, ...]
    floor: float
    send_once: bool


class _LayerHeader(Record):
    name: str
    reset: Reset
    fires: bool
    recurrent: bool
    chip_scale: PositiveFloat | None


class _NetworkHeader(Record):
    kind: Literal["network"] = "network"
    coding: _CodingHeader
    steps: int
    layers: list[_LayerHeader]
    history: History
    original: "_NetworkHeader | None"


class _ChipLayerHeader(Record):
    name: str
    exponents: dict[Role, int]
    threshold: int
    bias_exponent: int
    fires: bool
    scale: PositiveFloat


class _ChipHeader(Record):
    kind: Literal["chip"] = "chip"
    coding: _CodingHeader
    input_levels: PositiveFloat | None
    steps: int
    period: int
    layers: list[_ChipLayerHeader]
    history: History


def network_bytes(network: Network) -> bytes:
    tensors: dict[str, Tensor] = {}
    return _serialise(_pack_network(network, tensors, ""), tensors)


def save_network(network: Network, path: Path) -> None:
    write_atomically(path, network_bytes(network))


def load_network(path: Path) -> Network:
    with _opened(path, _NetworkHeader) as (header, read):
        return _unpack_network(header, read, "")


def save_chip(chip: ChipNetwork, path: Path) -> None:
    tensors: dict[str, Tensor] = {}
    layers = []
    for index, layer in enumerate(chip.layers):
        named = {"du": layer.du, "dv": layer.dv, "bias_mantissa": layer.bias}
        named |= {projection.role: projection.weights for projection in layer.projections}
        tensors |= {f"{index}.{name}": values.to(torch.int16) for name, values in named.items()}
        layers.append(
            _ChipLayerHeader(
                name=layer.name,
                exponents={p.role: p.exponent for p in layer.projections},
                threshold=layer.threshold,
                bias_exponent=layer.bias_exponent,
                fires=layer.fires,
                scale=layer.scale,
            )
        )
    header = _ChipHeader(
        coding=_pack_coding(chip.coding, tensors, ""),
        input_levels=chip.input_levels,
        steps=chip.steps,
        period=chip.period,
        layers=layers,
        history=chip.history,
    )
    write_atomically(path, _serialise(header, tensors))


def load_chip(path: Path) -> ChipNetwork:
    with _opened(path, _ChipHeader) as (header, read):
        layers = tuple(
            ChipLayer(
                name=layer.name,
                projections=tuple(
                    Projection(role, read(f"{index}.{role}", torch.int32), exponent)
                    for role, exponent in layer.exponents.items()
                ),
                du=read(f"{index}.du", torch.int32),
                dv=read(f"{index}.dv", torch.int32),
                threshold=layer.threshold,
                bias=read(f"{index}.bias_mantissa", torch.int32),
                bias_exponent=layer.bias_exponent,
                fires=layer.fires,
                scale=layer.scale,
            )
            for index, layer in enumerate(header.layers)
        )
        coding = _unpack_coding(header.coding, read, "")
        return ChipNetwork(
            coding, header.input_levels, header.steps, header.period, layers, header.history
        )


def is_our_file(path: Path) -> bool:
    """Whether the file starts like one of ours, even if the rest is damaged."""
    with path.open("rb") as file:
        return file.read(64)[8:].startswith(b'{"__metadata__":{"%s"' % _HEADER_KEY.encode())


def _serialise(header: Record, tensors: dict[str, Tensor]) -> bytes:
    fields = {"format_version": FORMAT_VERSION, **header.model_dump(mode="json")}
    separate = {name: values.detach().contiguous().clone() for name, values in tensors.items()}
    return safetensors.torch.save(separate, metadata={_HEADER_KEY: json.dumps(fields)})


@contextmanager
def _opened(path: Path, kind: type[_Header]) -> Iterator[tuple[_Header, _Reader]]:
    check_file(path, MAX_MODEL_BYTES, "model file")
    remedy = "Save or copy it again."
    try:
        with safetensors.safe_open(path, framework="pt") as file:

            def read(name: str, dtype: torch.dtype) -> Tensor:
                check_shape(file.get_slice(name).get_shape(), f"'{name}' in {path}")
                values: Tensor = file.get_tensor(name)
                return values.to(dtype, copy=True)

            fields: dict[str, Any] = dict(json.loads((file.metadata() or {})[_HEADER_KEY]))
            check_version(fields.pop("format_version", None), FORMAT_VERSION, path)
            if fields.get("kind") == "chip" and kind is _NetworkHeader:
                raise InputError(
                    f"{path} is the integer network of a bundle, not a model.",
                    "Pass the model that it was exported from.",
                )
            yield kind.model_validate(fields), read
    except ValidationError as error:
        raise InputError(f"{path} is damaged ({describe_problems(error)}).", remedy) from error
    except (safetensors.SafetensorError, KeyError, TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"{path} is truncated or damaged ({error}).", remedy) from error


def _pack_coding(coding: InputCoding, tensors: dict[str, Tensor], prefix: str) -> _CodingHeader:
    for name in ("kept", "offset", "gain"):
        tensors[f"{prefix}input.{name}"] = torch.tensor(getattr(coding, name))
    return _CodingHeader.model_validate(coding, from_attributes=True)


def _unpack_coding(header: _CodingHeader, read: _Reader, prefix: str) -> InputCoding:
    check_shape(header.sample_shape, "The model's input")
    return InputCoding(
        kept=read(f"{prefix}input.kept", torch.int64).numpy(),
        offset=read(f"{prefix}input.offset", torch.float32).numpy(),
        gain=read(f"{prefix}input.gain", torch.float32).numpy(),
        **header.model_dump(),
    )


def _pack_network(network: Network, tensors: dict[str, Tensor], prefix: str) -> _NetworkHeader:
    layers = []
    for index, layer in enumerate(network.layers):
        named = dict(zip(_NEURON_FIELDS, layer.neurons.parameters, strict=True))
        named |= dict(zip(("weight", "recurrent"), layer.matrices, strict=False), bias=layer.bias)
        tensors |= {f"{prefix}{index}.{name}": values for name, values in named.items()}
        layers.append(
            _LayerHeader(
                name=layer.name,
                reset=layer.neurons.reset,
                fires=layer.neurons.fires,
                recurrent=layer.recurrent is not None,
                chip_scale=layer.chip_scale,
            )
        )
    return _NetworkHeader(
        coding=_pack_coding(network.coding, tensors, prefix),
        steps=network.steps,
        layers=layers,
        history=network.history,
        original=_pack_network(network.original, tensors, f"{prefix}original.")
        if network.original
        else None,
    )


def _unpack_network(header: _NetworkHeader, read: _Reader, prefix: str) -> Network:
    def unpack_layer(index: int, layer: _LayerHeader) -> Layer:
        def values(name: str) -> Tensor:
            return read(f"{prefix}{index}.{name}", torch.float32)

        synaptic, membrane, threshold, drive = map(values, _NEURON_FIELDS)
        return Layer(
            layer.name,
            values("weight"),
            values("bias"),
            Neurons(synaptic, membrane, threshold, drive, layer.reset, layer.fires),
            values("recurrent") if layer.recurrent else None,
            layer.chip_scale,
        )

    return Network(
        _unpack_coding(header.coding, read, prefix),
        header.steps,
        tuple(unpack_layer(index, layer) for index, layer in enumerate(header.layers)),
        header.history,
        _unpack_network(header.original, read, f"{prefix}original.") if header.original else None,
    )
