"""Format 1 held chains of matrices. Here its header and tensors become those of a graph."""

from typing import Any

from torch import Tensor

from cqp_deploy.ir.connections import CONTROL_LINE, CONTROL_ROLES


def from_format_1(fields: dict[str, Any], tensors: dict[str, Tensor], prefix: str = "") -> None:
    """Changes `fields` and `tensors` in place."""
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
