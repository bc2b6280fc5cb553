"""Find the state dict in a checkpoint, and sort its tensors by module."""

from collections.abc import Iterator
from typing import Any, TypeVar

from torch import Tensor

from cqp_deploy.importers.checkpoint_file import StandIn, state_of
from cqp_deploy.importers.parts import State
from cqp_deploy.support.errors import InputError
from cqp_deploy.support.limits import MAX_NESTING, MAX_STEPS, check_shape
from cqp_deploy.support.notes import Note

_Value = TypeVar("_Value")
_USUAL_KEYS = (
    "state_dict",
    "model_state_dict",
    "model",
    "net",
    "network",
    "model_state",
    "weights",
)
_STATES = ("mem", "syn", "spk")
# A tensor's ending, that of the one that it is multiplied by, and that of the result.
_PAIRS = (
    ("_orig", "_mask", ""),
    ("weight_v", "weight_g", "weight"),
    ("parametrizations.weight.original1", "parametrizations.weight.original0", "weight"),
)
_STEP_KEYS = ("num_steps", "n_steps", "time_steps", "timesteps", "num_timesteps")


def find_state(checkpoint: Any, notes: list[Note]) -> State:
    found = {
        path: {key: value for key, value in content.items() if isinstance(value, Tensor)}
        for path, content in _dicts(checkpoint)
        if any(_is_weight(key, value) for key, value in content.items())
    }
    if not found:
        raise InputError(
            "The checkpoint holds no state dict with weights.", "Save `model.state_dict()` in it."
        )
    usual = [path for key in _USUAL_KEYS for path in found if path[-1:] == (key,)]
    chosen = usual[0] if usual else next(iter(found))
    if len(found) > 1:
        notes.append(Note("several_state_dicts", count=len(found), key="/".join(chosen)))
    for key, values in found[chosen].items():  # a view may stand for far more than the file holds
        check_shape(values.shape, f"'{key}'")
    return {str(key): value for key, value in found[chosen].items()}


def recorded_steps(checkpoint: Any) -> int | None:
    counts = (content.get(key) for _, content in _dicts(checkpoint) for key in _STEP_KEYS)
    return next((n for n in counts if type(n) is int and 1 <= n <= MAX_STEPS), None)


def by_module(state: State) -> dict[str, State]:
    """With wrappers' prefixes gone, weights as they are used, and `recurrent` inside its neuron."""
    for key, values in state.items():
        if values.is_complex() or values.is_meta or not (values.numel() or key.endswith(_STATES)):
            raise InputError(
                f"The checkpoint's '{key}' has no real values.", "Save the model again."
            )
    dense = {key: v.dequantize() if v.is_quantized else v.to_dense() for key, v in state.items()}
    state = _effective({key: values.detach() for key, values in dense.items()})
    modules: dict[str, State] = {}
    for key, values in state.items():
        *path, leaf = (part for part in key.split(".") if part not in ("module", "_orig_mod"))
        if path[-1:] == ["recurrent"] and _is_neuron(key.rpartition("recurrent.")[0], state):
            path, leaf = path[:-1], f"recurrent.{leaf}"
        modules.setdefault(".".join(path), {})[leaf] = values
    *_, innermost = without_prefixes(modules) if len(modules) > 1 else [modules]
    return innermost


def without_prefixes(named: dict[str, _Value]) -> Iterator[dict[str, _Value]]:
    """As it is, and then without each prefix that a wrapper such as Lightning put before every key."""
    yield named
    while len({key.partition(".")[0] for key in named}) == 1 and all("." in key for key in named):
        yield (named := {key.partition(".")[2]: value for key, value in named.items()})


def _effective(state: State) -> State:
    """Pruning masks and weight_norm, old or new, multiplied out. The keys keep their order."""
    found: State = {}
    used = set()
    for key, values in state.items():
        for ending, partner_ending, replacement in _PAIRS:
            stem = key.removesuffix(ending)
            if stem == key or (partner := state.get(stem + partner_ending)) is None:
                continue
            sizes = zip(partner.shape, values.shape, strict=False)
            if partner.ndim not in (0, values.ndim) or any(n not in (1, full) for n, full in sizes):
                raise InputError(
                    f"'{key}' does not fit '{stem + partner_ending}'.", "Save the model again."
                )
            if ending != "_orig":
                axes = [n for n in range(values.ndim) if not partner.ndim or partner.shape[n] == 1]
                values = values / values.double().square().sum(axes, keepdim=True).sqrt().float()
            used.add(stem + partner_ending)
            key, values = stem + replacement, values * partner
            break
        found[key] = values
    return {key: values for key, values in found.items() if key not in used}


def _is_neuron(prefix: str, state: State) -> bool:
    return f"{prefix}beta" in state or f"{prefix}threshold" in state


def _is_weight(key: Any, value: Any) -> bool:
    return isinstance(value, Tensor) and value.ndim >= 2 and "weight" in str(key)


def _dicts(checkpoint: Any) -> Iterator[tuple[tuple[str, ...], dict[Any, Any]]]:
    """Every dict, outermost first. A pickle can hold itself, so each is visited once."""
    level: list[tuple[tuple[str, ...], Any]] = [((), checkpoint)]
    seen = set()
    kept: dict[int, Any] = {}
    for _ in range(MAX_NESTING):
        below: list[tuple[tuple[str, ...], Any]] = []
        for path, item in level:
            if isinstance(item, StandIn):  # a pickled module, or an object such as a Namespace
                content = state_of(item) if item.is_module else item.attributes
                item = kept.setdefault(id(item), content)
            if isinstance(item, dict | list | tuple) and id(item) not in seen:
                seen.add(id(item))
                if isinstance(item, dict):
                    yield path, item
                children = item.items() if isinstance(item, dict) else enumerate(item)
                below += [((*path, str(key)), child) for key, child in children]
        level = below
    if level:
        raise InputError(
            f"The checkpoint is nested over the limit of {MAX_NESTING} levels.",
            "Save `model.state_dict()` alone.",
        )
