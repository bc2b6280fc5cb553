"""Sort a state dict's tensors by module."""

from collections.abc import Iterator
from typing import TypeVar

from cqp_deploy.importers.parts import State
from cqp_deploy.support.errors import InputError

_Value = TypeVar("_Value")
_STATES = ("mem", "syn", "spk")
# A tensor's ending, that of the one that it is multiplied by, and that of the result.
_PAIRS = (
    ("_orig", "_mask", ""),
    ("weight_v", "weight_g", "weight"),
    ("parametrizations.weight.original1", "parametrizations.weight.original0", "weight"),
)


def by_module(state: State) -> dict[str, State]:
    """With wrappers' prefixes gone, weights as they are used, and `recurrent` inside its neuron."""
    for key, values in state.items():
        if values.is_complex() or values.is_meta or not (values.numel() or key.endswith(_STATES)):
            raise InputError(
                f"The checkpoint's '{key}' has no real values.", "Save the model again."
            )
    dense = {key: v.dequantize() if v.is_quantized else v.to_dense() for key, v in state.items()}
    state = effective({key: values.detach() for key, values in dense.items()})
    modules: dict[str, State] = {}
    for key, values in state.items():
        *path, leaf = (part for part in key.split(".") if part not in ("module", "_orig_mod"))
        if path[-1:] == ["recurrent"] and _is_neuron(key.rpartition("recurrent.")[0], state):
            path, leaf = path[:-1], f"recurrent.{leaf}"
        if leaf in (module := modules.setdefault(".".join(path), {})):
            raise InputError(
                f"The checkpoint has '{key}' twice, with and without a wrapper's prefix.",
                "Save one state dict.",
            )
        module[leaf] = values
    *_, innermost = without_prefixes(modules) if len(modules) > 1 else [modules]
    return innermost


def without_prefixes(named: dict[str, _Value]) -> Iterator[dict[str, _Value]]:
    """As it is, and then without each prefix that a wrapper such as Lightning put before every key."""
    yield named
    while len({key.partition(".")[0] for key in named}) == 1 and all("." in key for key in named):
        yield (named := {key.partition(".")[2]: value for key, value in named.items()})


def effective(state: State) -> State:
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
