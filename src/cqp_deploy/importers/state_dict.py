"""Find the state dict in a checkpoint, and sort its tensors by module."""

from collections.abc import Iterator
from typing import Any

from torch import Tensor

from cqp_deploy.importers.checkpoint_file import plain
from cqp_deploy.importers.snntorch_neurons import State
from cqp_deploy.support.errors import InputError
from cqp_deploy.support.limits import MAX_NESTING, MAX_STEPS, check_shape

_USUAL_KEYS = (
    "state_dict",
    "model_state_dict",
    "model",
    "net",
    "network",
    "model_state",
    "weights",
)
_STEP_KEYS = ("num_steps", "n_steps", "time_steps", "timesteps", "num_timesteps")


def find_state(checkpoint: Any, notes: list[str]) -> State:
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
        notes.append(
            f"The checkpoint holds {len(found)} state dicts. '{'/'.join(chosen)}' was taken."
        )
    return {str(key): value for key, value in found[chosen].items()}


def recorded_steps(checkpoint: Any) -> int | None:
    counts = (content.get(key) for _, content in _dicts(checkpoint) for key in _STEP_KEYS)
    return next((n for n in counts if type(n) is int and 1 <= n <= MAX_STEPS), None)


def by_module(state: State) -> dict[str, State]:
    """With wrappers' prefixes gone, pruning masks applied, and `recurrent` inside its neuron."""
    for key, values in state.items():
        check_shape(values.shape, f"'{key}'")
    state = {
        key: (v.dequantize() if v.is_quantized else v.to_dense()).detach()
        for key, v in state.items()
    }
    modules: dict[str, State] = {}
    for key, values in state.items():
        if key.endswith("_mask") and f"{key.removesuffix('_mask')}_orig" in state:
            continue
        if (
            key.endswith("_orig")
            and (mask := state.get(f"{key.removesuffix('_orig')}_mask")) is not None
        ):
            key, values = key.removesuffix("_orig"), values * mask
        *path, leaf = (part for part in key.split(".") if part not in ("module", "_orig_mod"))
        if path[-1:] == ["recurrent"] and _is_neuron(key.rpartition("recurrent.")[0], state):
            path, leaf = path[:-1], f"recurrent.{leaf}"
        modules.setdefault(".".join(path), {})[leaf] = values
    while (
        len(modules) > 1
        and len({name.partition(".")[0] for name in modules}) == 1
        and all("." in n for n in modules)
    ):
        modules = {name.partition(".")[2]: content for name, content in modules.items()}
    return modules


def _is_neuron(prefix: str, state: State) -> bool:
    return f"{prefix}beta" in state or f"{prefix}threshold" in state


def _is_weight(key: Any, value: Any) -> bool:
    return isinstance(value, Tensor) and value.ndim >= 2 and "weight" in str(key)


def _dicts(checkpoint: Any) -> Iterator[tuple[tuple[str, ...], dict[Any, Any]]]:
    """Every dict, outermost first. A pickle can hold itself, so each is visited once."""
    level: list[tuple[tuple[str, ...], Any]] = [((), checkpoint)]
    seen = set()
    for _ in range(MAX_NESTING):
        below: list[tuple[tuple[str, ...], Any]] = []
        for path, item in level:
            item = plain(item)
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
