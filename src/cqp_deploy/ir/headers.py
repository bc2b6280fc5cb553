"""The JSON header of a stored network. Its tensors lie beside it, in the same file."""

from typing import Any, Literal

from pydantic import NonNegativeInt, PositiveFloat, PositiveInt, field_validator
from torch import Tensor

from cqp_deploy.ir.connections import CONTROL_LINE, CONTROL_ROLES, Delay, Role
from cqp_deploy.ir.geometry import Shape, Window
from cqp_deploy.ir.history import History
from cqp_deploy.ir.input_coding import Encoding
from cqp_deploy.ir.neurons.base import Reset
from cqp_deploy.ir.patterns import AnyPattern
from cqp_deploy.ir.readout import Readout
from cqp_deploy.support.record import Record


class CodingHeader(Record):
    encoding: Encoding
    sample_shape: tuple[PositiveInt, ...]
    floor: float
    send_once: bool
    delta_threshold: NonNegativeInt | None = None
    frames_a_step: PositiveInt = 1


class ConnectionHeader(Record):
    """`delay` is a number of steps, or the end for which a tensor has a number for each neuron."""

    role: Role
    source: int
    pattern: AnyPattern
    delay: int | Literal["source", "target"] = 0
    fixed: bool = False
    exponent: int = 0
    listed: bool = False

    @field_validator("delay", mode="before")
    @classmethod
    def _described(cls, delay: object) -> object:
        return delay.description() if isinstance(delay, Delay) else delay


class NodeHeader(Record):
    """`connections` is keyed by the name of each one's weights."""

    name: str
    shape: Shape
    connections: dict[str, ConnectionHeader]
    fires: bool
    graded: bool = False


class LayerHeader(NodeHeader):
    reset: Reset
    chip_scale: PositiveFloat | None
    gate: bool = False
    delta_threshold: NonNegativeInt = 0
    max_of_currents: Window | None = None


class NetworkHeader(Record):
    kind: Literal["network"] = "network"
    coding: CodingHeader
    steps: int
    layers: list[LayerHeader]
    history: History
    original: "NetworkHeader | None"
    readout: Readout | None = None


class ChipLayerHeader(NodeHeader):
    threshold: int
    bias_exponent: int
    scale: PositiveFloat
    parts: int = 1


class ChipHeader(Record):
    kind: Literal["chip"] = "chip"
    coding: CodingHeader
    input_levels: PositiveFloat | None
    steps: int
    period: int
    layers: list[ChipLayerHeader]
    history: History
    readout: Readout | None = None


def from_format_1(fields: dict[str, Any], tensors: dict[str, Tensor], prefix: str = "") -> None:
    """Format 1 held chains of matrices. This makes its header and tensors a graph's, in place."""
    for index, layer in enumerate(fields["layers"]):
        name = f"{prefix}{index}"
        if fields["kind"] == "chip":
            exponents = layer.pop("exponents")
        else:
            exponents = {"input": 0} | ({"recurrent": 0} if layer.pop("recurrent") else {})
            tensors[f"{name}.input"] = tensors.pop(f"{name}.weight")
        layer["shape"] = [len(tensors[f"{name}.input"])]
        layer["connections"] = {}
        for role, exponent in dict(exponents).items():
            targets, sources = tensors[f"{name}.{role}"].shape
            pattern = {"kind": "dense", "source_shape": [sources], "shape": [targets]}
            if role == "reset":
                pattern = {"kind": "one-to-one", "source_shape": [targets]}
                tensors[f"{name}.reset"] = tensors[f"{name}.reset"].diagonal()
            layer["connections"][role] = {
                "role": role,
                "source": CONTROL_LINE if role in CONTROL_ROLES else index - (role == "input"),
                "pattern": pattern,
                "fixed": role not in ("input", "recurrent"),
                "exponent": exponent,
            }
    if fields.get("original"):
        from_format_1(fields["original"], tensors, f"{prefix}original.")
