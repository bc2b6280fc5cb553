"""What takes the place of a pickle's classes and functions, so that none of its code runs."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from cqp_deploy.support.errors import InputError
from cqp_deploy.support.limits import MAX_LAYERS, MAX_NESTING


class StandIn:
    """Keeps the attributes that were saved for an object of the class `origin`, and does nothing."""

    origin = ""
    state: Any = None

    def __init__(self, *_: object) -> None:
        pass

    def __setstate__(self, state: object) -> None:
        self.state = state

    @classmethod
    def named(cls, origin: str) -> type["StandIn"]:
        return type("StandIn", (cls,), {"origin": origin})

    @property
    def kind(self) -> str:
        return self.origin.rpartition(".")[2]

    @property
    def attributes(self) -> dict[Any, Any]:
        return self.state if isinstance(self.state, dict) else {}

    @property
    def is_module(self) -> bool:
        return all(
            isinstance(self.attributes.get(k), dict)
            for k in ("_modules", "_parameters", "_buffers")
        )

    @property
    def children(self) -> dict[str, "StandIn"]:
        found = self.attributes["_modules"].items()
        return {str(k): v for k, v in found if isinstance(v, StandIn) and v.is_module}

    @property
    def tensors(self) -> dict[str, Tensor]:
        """Those of its own that a state dict would have."""
        passing = self.attributes.get("_non_persistent_buffers_set")
        passing = passing if isinstance(passing, set) else set()
        found = (self.attributes["_parameters"] | self.attributes["_buffers"]).items()
        return {str(k): v for k, v in found if isinstance(v, Tensor) and k not in passing}


def whole_module_in(checkpoint: Any) -> StandIn | None:
    found = checkpoint.values() if isinstance(checkpoint, dict) else [checkpoint]
    modules = (item for item in found if isinstance(item, StandIn) and item.is_module)
    return next((item for item in modules if item.children), None)


def modules_in(module: StandIn) -> Iterator[tuple[str, StandIn]]:
    """Each with its prefix, in the order of a state dict. A pickle can hold itself."""
    waiting, count = [("", module)], 0
    while waiting:
        prefix, part = waiting.pop()
        count += 1
        if prefix.count(".") > MAX_NESTING or count > 16 * MAX_LAYERS:
            raise InputError("The pickled module is nested over the limit.", "Save its state dict.")
        yield prefix, part
        waiting += [(f"{prefix}{name}.", child) for name, child in reversed(part.children.items())]


def state_of(module: StandIn) -> dict[str, Any]:
    """Its state dict, with the reset_delay and the num_steps that only a whole module has."""
    state: dict[str, Any] = {"num_steps": module.attributes.get("num_steps")}
    for prefix, part in modules_in(module):
        state |= {prefix + key: values for key, values in part.tensors.items()}
        if isinstance(delay := part.attributes.get("reset_delay"), bool):
            state[f"{prefix}reset_delay"] = torch.tensor(delay or part.kind == "RSynaptic")
    return state
