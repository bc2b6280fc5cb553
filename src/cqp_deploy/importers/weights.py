"""Load a checkpoint into the module that --module builds. No parameter may keep its random start."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from cqp_deploy.importers.checkpoint_file import STATED
from cqp_deploy.importers.contents import Contents, Saved
from cqp_deploy.importers.parts import State
from cqp_deploy.importers.pickled import Pickled
from cqp_deploy.importers.state_dict import effective, without_prefixes
from cqp_deploy.support.errors import InputError
from cqp_deploy.support.notes import Note

_STATES = ("mem", "syn", "spk", "v_mem", "i_syn")
_REMEDY = "Name the class that they were saved from, or a function that builds it with their sizes."


@dataclass(frozen=True, eq=False)
class _Place:
    """A part of the module that has a tensor of the right shape for each one of `state`."""

    name: str
    part: nn.Module
    state: State

    @property
    def targets(self) -> frozenset[int]:
        own = _tensors(self.part)
        return frozenset(id(own[key]) for key in self.state)

    @property
    def is_filled(self) -> bool:
        return self.targets >= {id(values) for values in _needed(self.part).values()}


def load_weights(module: nn.Module, contents: Contents, notes: list[Note]) -> list[Note]:
    """Each state dict goes into the module, or into the one part that it is for. Returns the doubts."""
    if not contents.states:
        raise InputError("The checkpoint holds no tensors.", "Save `model.state_dict()` in it.")
    places = {saved: list(_places(module, saved)) for saved in contents.states}
    whole = ({s: p} for s in places for p in places[s] if p.part is module and p.is_filled)
    chosen, doubts = next(whole, None) or _in_parts(places), []
    filled = {target for place in chosen.values() for target in place.targets}
    if missing := [key for key, values in _needed(module).items() if id(values) not in filled]:
        raise _refusal(module, places, chosen, missing)
    lacking = {k: v for k, v in _tensors(module).items() if id(v) not in filled and _counts(k)}
    for saved, place in chosen.items():
        contents.take(saved)
        own = _tensors(place.part)
        shaped = {
            k: v.reshape(own[k].shape) if _is_one(own[k]) else v for k, v in place.state.items()
        }
        place.part.load_state_dict(shaped, strict=False)
        if saved.module and (other := Pickled(saved.module).differences(place.part)):
            stated = [f"{place.name}.{each}".lstrip(".") for each in other[:6]]
            doubts.append(Note("attributes_differ", stated=stated))
    if len(places) > 1 and any(saved.has_weights for saved in places.keys() - chosen.keys()):
        count, names = sum(s.has_weights for s in places), "', '".join(s.name for s in chosen)
        notes.append(Note("several_state_dicts", count=count, key=names))
    # One number, such as a threshold, was most likely given to the constructor.
    if single := [key for key, values in lacking.items() if _is_one(values)]:
        notes.append(Note("weights_lacking", keys=_listed(single)))
    if others := [key for key in lacking if key not in single]:
        doubts.append(Note("buffers_lacking", keys=_listed(others)))
    return doubts


def random_attributes(module: nn.Module, build_again: Callable[[], nn.Module]) -> list[Note]:
    """A doubt for tensors that no state dict holds, if they differ each time the module is built."""

    def unsaved(built: nn.Module) -> State:
        saved = {id(values) for values in _tensors(built).values()}
        return {
            f"{name}.{key}".lstrip("."): values
            for name, part in built.named_modules()
            for key, values in (vars(part) | dict(part.named_buffers(recurse=False))).items()
            if isinstance(values, Tensor) and id(values) not in saved and not values.grad_fn
            if not values.is_sparse and values.any() and key not in (*_STATES, "weight")
        }

    own = unsaved(module)
    again = unsaved(build_again()) if own else {}
    differing = [key for key in own if key in again and not torch.equal(own[key], again[key])]
    return [Note("random_attributes", keys=_listed(differing))] if differing else []


def _in_parts(places: dict[Saved, list[_Place]]) -> dict[Saved, _Place]:
    """By name first, and then by shape, wherever there is only one way."""
    chosen: dict[Saved, _Place] = {}
    tests: tuple[Callable[[Saved, _Place], bool], ...] = (
        lambda saved, place: bool(place.name) and place.name.rpartition(".")[2] in _names(saved),
        lambda _, place: place.is_filled,
        lambda *_: True,
    )
    for fits in tests:
        filled = {target for place in chosen.values() for target in place.targets}
        open_ways = {
            saved: {p.targets: p for p in found if fits(saved, p) and not p.targets & filled}
            for saved, found in places.items()
            if saved not in chosen
        }
        for saved, ways in open_ways.items():
            rivals = (way for s, other in open_ways.items() if s is not saved for way in other)
            if len(ways) == 1 and not any(way & next(iter(ways)) for way in rivals):
                chosen[saved] = next(iter(ways.values()))
    return chosen


def _names(saved: Saved) -> set[str]:
    endings = ("", "_state_dict", "_state", "_weights")
    return {key.removesuffix(ending) for key in saved.path for ending in endings}


def _places(module: nn.Module, saved: Saved) -> Iterator[_Place]:
    for name, part in module.named_modules():
        if not _is_idle(name):
            fitting = (state for state in _forms(part, saved) if not _misfit(part, state))
            if state := next(fitting, None):
                yield _Place(name, part, state)


def _forms(part: nn.Module, saved: Saved) -> Iterator[State]:
    """Without wrappers' prefixes and neurons' states; and then with masks and norms multiplied out."""
    parameters = dict(part.named_parameters(remove_duplicate=False))
    passing = (*_STATES, *STATED) if saved.module else _STATES
    unwrapped = {key.replace("_orig_mod.", ""): values for key, values in saved.state.items()}
    for multiplied in (False, True):
        for state in without_prefixes(effective(unwrapped) if multiplied else unwrapped):
            yield {k: v for k, v in state.items() if k in parameters or not _is_state(k, passing)}


def _misfit(part: nn.Module, state: State) -> str | None:
    own = _tensors(part)
    if unknown := [key for key in state if key not in own]:
        return f"it has no {_listed(unknown)}"
    for key, values in state.items():
        is_free = nn.parameter.is_lazy(own[key]) or (_is_one(values) and _is_one(own[key]))
        if not is_free and values.shape != own[key].shape:
            return f"'{key}' is {tuple(values.shape)} in the file, and {tuple(own[key].shape)} in the module"
    return None


def _refusal(
    module: nn.Module,
    places: dict[Saved, list[_Place]],
    chosen: dict[Saved, _Place],
    missing: list[str],
) -> InputError:
    left = [saved for saved in places if saved not in chosen and saved.has_weights]
    if unclear := [saved.name for saved in left if places[saved]]:
        return InputError(
            f"It is not clear which parts of the module the state dicts {_listed(unclear)} are for, "
            f"so {_listed(missing)} would stay random.",
            "Save one `model.state_dict()`, or save each part under its name in the module.",
        )
    problem = f"the file lacks {_listed(missing)}, which would stay random"
    if not chosen:
        forms = list(_forms(module, (left or list(places))[0]))
        nearest = max(forms, key=lambda state: len(state.keys() & _tensors(module).keys()))
        problem = _misfit(module, nearest) or problem
    elif left:
        problem = f"'{left[0].name}' fits no part of it, so {_listed(missing)} would stay random"
    return InputError(f"The weights do not fit the module: {problem}.", _REMEDY)


def _tensors(part: nn.Module) -> State:
    return {k: v for k, v in part.state_dict(keep_vars=True).items() if isinstance(v, Tensor)}


def _needed(part: nn.Module) -> State:
    """What training sets. A frozen parameter of one number, such as a threshold, is a setting."""
    return {
        key: values
        for key, values in _tensors(part).items()
        if not _is_idle(key)
        if key.endswith("running_mean")
        or (isinstance(values, nn.Parameter) and (values.requires_grad or values.ndim > 1))
    }


def _counts(key: str) -> bool:
    return not (_is_state(key) or _is_idle(key) or key.endswith("num_batches_tracked"))


def _is_idle(name: str) -> bool:
    """Sinabs keeps the network that it converted beside the one that runs."""
    return "analog_model" in name.split(".")


def _is_state(key: str, names: tuple[str, ...] = _STATES) -> bool:
    return key.rpartition(".")[2] in names


def _is_one(values: Tensor) -> bool:
    return not nn.parameter.is_lazy(values) and values.numel() == 1


def _listed(keys: list[str]) -> str:
    return ", ".join(f"'{key}'" for key in keys[:3]) + (" and more" if keys[3:] else "")
