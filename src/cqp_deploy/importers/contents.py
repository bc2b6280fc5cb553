"""All that a checkpoint holds: its state dicts, its other tensors and its settings."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from cqp_deploy.importers.checkpoint_file import STATED, StandIn, state_of
from cqp_deploy.importers.leftovers import is_record
from cqp_deploy.importers.parts import LIVE_MODULE, State
from cqp_deploy.support.errors import InputError
from cqp_deploy.support.ledger import Ledger
from cqp_deploy.support.limits import MAX_NESTING, MAX_STEPS, check_shape
from cqp_deploy.support.notes import Note

_Path = tuple[str, ...]
_USUAL_KEYS = (
    *("state_dict", "model_state_dict", "model", "net", "network", "model_state", "weights"),
)
_STEP_KEYS = ("num_steps", "n_steps", "time_steps", "timesteps", "num_timesteps", "nb_steps", "T")
_ABOUT_THE_DATA = re.compile(
    r"((norm\w*|input|data|img|image)_)?(mean|std)|encoding|class_to_idx", re.I
)


@dataclass(frozen=True, eq=False)
class Saved:
    """The tensors of one dict, which lies under the keys `path`. `module` was pickled with them."""

    path: _Path
    state: State
    module: StandIn | None = None

    @property
    def name(self) -> str:
        return "/".join(self.path) or "top level"

    @cached_property
    def has_weights(self) -> bool:
        return any(values.ndim >= 2 and "weight" in key for key, values in self.state.items())

    @property
    def layout(self) -> list[tuple[int, ...]]:
        return [tuple(values.shape) for values in self.tensors]

    @property
    def tensors(self) -> list[Tensor]:
        """Without those that stand for a pickled module's attributes."""
        keys = (k for k in self.state if not (self.module and k.rpartition(".")[2] in STATED))
        return [self.state[key] for key in keys]


class Contents:
    """`states` has the likeliest network first. `unused` has each tensor that is no record of training."""

    def __init__(self, checkpoint: Any) -> None:
        self.settings: dict[str, Any] = {}
        self.unused, found = Ledger(), []
        for path, content, module in _containers(checkpoint):
            items = {str(key): value for key, value in content.items()}
            if packed := next((key for key in items if "_packed_params" in key), None):
                raise InputError(
                    f"The checkpoint is of a model that PyTorch has quantised: it has '{packed}'.",
                    "Save the model as it was before that. It is quantised for the chip here.",
                )
            saved = Saved(path, {k: v for k, v in items.items() if isinstance(v, Tensor)}, module)
            for key, value in items.items():
                if type(value) in (bool, int, float) and not (module and key != "num_steps"):
                    self.settings.setdefault(key, value)
                if _holds_values(key, value, saved) and (
                    saved.has_weights or not any(map(is_record, (*path, key)))
                ):
                    self.unused["/".join((*path, key))] = value
            for key, values in saved.state.items():  # a view may stand for more than the file holds
                check_shape(values.shape, f"'{key}'")
            found += (
                [saved] if any("/".join((*path, k)) in self.unused for k in saved.state) else []
            )
        self._in_order, self.states = found, sorted(found, key=_likeliness)

    @property
    def steps(self) -> int | None:
        counts = map(self.settings.get, _STEP_KEYS)
        return next((n for n in counts if type(n) is int and 1 <= n <= MAX_STEPS), None)

    def take(self, saved: Saved) -> State:
        """Its tensors count as used, and so do those of an exact copy."""
        for each in self.states:
            if each is saved or (saved.has_weights and _is_copy(each, saved)):
                for key in each.state:
                    self.unused.get("/".join((*each.path, key)))
        return dict(saved.state)

    def network(self, notes: list[Note]) -> Saved:
        """The one state dict that stands for the whole network."""
        found = [saved for saved in self.states if saved.has_weights]
        if not found:
            raise InputError(
                "The checkpoint holds no state dict with tensors that are named 'weight'.",
                f"Save `model.state_dict()` in it. If that is what it holds: {LIVE_MODULE}",
            )
        # The same weights say more in a pickled module than in its state dict.
        first = next((s for s in found if s.module and _is_copy(s, found[0])), found[0])
        found = [first, *(saved for saved in found if not _is_copy(saved, first))]
        if first.path[-1:] and first.path[-1] not in _USUAL_KEYS and len(found) > 1:
            if all("." not in key for saved in found for key in saved.state):
                return self._joined(first.path[:-1])
            if any(saved.layout != first.layout for saved in found):
                names = ", ".join(f"'{saved.name}'" for saved in found[:6])
                raise InputError(
                    f"The checkpoint holds different networks or parts of one ({names}), and does "
                    "not say how they join.",
                    LIVE_MODULE,
                )
        if len(found) > 1:
            notes.append(Note("several_state_dicts", count=len(found), key=first.name))
        return Saved(first.path, self.take(first), first.module)

    def _joined(self, parent: _Path) -> Saved:
        """Each layer was saved under its own name, so together they are one state dict."""
        layers = [s for s in self._in_order if s.path and s.path[:-1] == parent]
        taken = {f"{s.path[-1]}.{key}": v for s in layers for key, v in self.take(s).items()}
        return Saved(parent, taken)

    def warnings(self, source: str) -> list[Note]:
        left = map(self.unused.peek, self.unused.unused())
        has_settings = any(isinstance(value, float | str | list | tuple | dict) for value in left)
        return self.unused.warnings(
            source, "entries" if has_settings else "tensors", Note("may_change_answers")
        )


def _likeliness(saved: Saved) -> int:
    key = saved.path[-1] if saved.path else ""
    return _USUAL_KEYS.index(key) if key in _USUAL_KEYS else len(_USUAL_KEYS)


def _holds_values(key: str, value: Any, saved: Saved) -> bool:
    is_array = isinstance(value, StandIn) and value.kind == "_reconstruct"  # NumPy's
    is_of_a_layer = saved.has_weights and "." in key and value is not None
    is_of_a_kind = isinstance(value, Tensor | np.ndarray | nn.Module)
    is_about_data = bool(_ABOUT_THE_DATA.fullmatch(key)) and value is not None and not saved.module
    return (
        is_of_a_kind or is_array or is_of_a_layer or is_about_data or key.endswith("_extra_state")
    )


def _is_copy(one: Saved, other: Saved) -> bool:
    pairs = zip(one.tensors, other.tensors, strict=False)
    return one.layout == other.layout and all(
        a is b or (_is_plain(a) and _is_plain(b) and a.dtype == b.dtype and torch.equal(a, b))
        for a, b in pairs
    )


def _is_plain(values: Tensor) -> bool:
    return values.layout == torch.strided and not values.is_meta


def _containers(checkpoint: Any) -> Iterator[tuple[_Path, dict[Any, Any], StandIn | None]]:
    """Every dict, list and object, outermost first. A pickle can hold itself, so each comes once."""
    level: list[tuple[_Path, Any]] = [((), checkpoint)]
    seen = set()
    for _ in range(MAX_NESTING):
        below: list[tuple[_Path, Any]] = []
        for path, item in level:
            if id(item) in seen:
                continue
            seen.add(id(item))
            module = item if isinstance(item, StandIn) and item.is_module else None
            if isinstance(item, StandIn):  # a pickled module, or an object such as a Namespace
                item = state_of(module) if module else item.attributes
            if isinstance(item, dict | list | tuple):
                content = item if isinstance(item, dict) else dict(enumerate(item))
                yield path, content, module
                inner = (StandIn, dict, list, tuple)
                below += [((*path, str(k)), v) for k, v in content.items() if isinstance(v, inner)]
        level = below
    if level:
        raise InputError(
            f"The checkpoint is nested over the limit of {MAX_NESTING} levels.",
            "Save `model.state_dict()` alone.",
        )
