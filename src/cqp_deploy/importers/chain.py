"""The order of a state dict's parts. It has no graph, so the order comes from names and shapes."""

import re
from itertools import pairwise

from cqp_deploy.importers.parts import LIVE_MODULE, State
from cqp_deploy.support.errors import InputError
from cqp_deploy.support.notes import Note

Modules = dict[str, State]


def guessed_chain(
    modules: Modules, linears: Modules, norms: Modules, neurons: Modules
) -> tuple[list[str], list[Note]]:
    """The parts from input to output, and a doubt if another order is as likely."""
    order = _linear_order(linears)
    # Where names misled for the layers and the file's order did not, trust it for neurons too.
    by_file = order == list(linears) != _ordered(linears)
    groups = list(neurons) if by_file else _ordered(neurons)
    after, is_clear = _assign(groups, order, modules) if neurons else ({}, True)
    normalised = _assign_norms(norms, order, modules)
    chain = [p for name in ("", *order) for p in (name, normalised.get(name), after.get(name)) if p]
    is_clear = is_clear and _is_only_order(order, linears, modules)
    return chain, [] if is_clear else [Note("order_unclear", order=" → ".join(chain))]


def _is_only_order(order: list[str], linears: Modules, modules: Modules) -> bool:
    """Layers that could change places need names or a file that put them in order, and no dispute."""
    widths = [linears[name]["weight"].shape[1] for name in order]
    widths.append(len(linears[order[-1]]["weight"]))
    if (widths[0] != widths[-1] and max(map(widths.count, widths)) < 3) or len(order) == 1:
        return True
    by_name, by_file = _ordered(linears), list(linears)
    if list(modules) == sorted(modules):  # as safetensors stores them, so the file tells nothing
        return order == by_name and len({repr(_rank(name)) for name in order}) == len(order)
    return order in (by_name, by_file) and (
        by_name == by_file or not (_is_chain(by_name, linears) and _is_chain(by_file, linears))
    )


def _is_chain(order: list[str], linears: Modules) -> bool:
    weights = (linears[name]["weight"] for name in order)
    return all(len(before) == after.shape[1] for before, after in pairwise(weights))


def _rank(name: str) -> tuple[int, list[int]]:
    """Input before hidden before output, and then by the numbers in the name."""
    words = set(re.findall(r"[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z])", "_", name).lower()))
    first = bool(words & {"in", "input", "first"})
    last = bool(words & {"out", "output", "readout", "final", "head", "classifier", "last"})
    return last - first, [int(number) for number in re.findall(r"\d+", name)]


def _ordered(modules: Modules) -> list[str]:
    """By name where the names tell them all apart; else as the file has them."""
    ranks = [repr(_rank(name)) for name in modules]
    return sorted(modules, key=_rank) if len(set(ranks)) == len(ranks) else list(modules)


def _linear_order(linears: Modules) -> list[str]:
    def follows(before: str, after: str) -> bool:
        return _is_chain([before, after], linears)

    def from_shapes(order: list[str]) -> list[str]:
        while len(after := [n for n in linears if n not in order and follows(order[-1], n)]) == 1:
            order += after
        return order

    for order in (_ordered(linears), list(linears), *(from_shapes([name]) for name in linears)):
        if order and len(order) == len(linears) and _is_chain(order, linears):
            return order
    shapes = ", ".join(
        f"'{name}' {tuple(linears[name]['weight'].shape)}" for name in list(linears)[:12]
    )
    shapes += " and more" if len(linears) > 12 else ""
    raise InputError(f"The layers {shapes} do not form one chain.", LIVE_MODULE)


def _assign(
    neurons: list[str], linears: list[str], modules: Modules
) -> tuple[dict[str, str], bool]:
    """Which neurons follow which linear layer, and whether that is clear. Usually the last lacks them."""
    if (by_position := _by_position(neurons, linears, modules)) is not None:
        return by_position, True
    if len(linears) - len(neurons) not in (0, 1):
        raise InputError(
            f"It is not clear how the neurons {', '.join(neurons)} follow the layers {', '.join(linears)}.",
            LIVE_MODULE,
        )
    usual = dict(zip(linears, neurons, strict=False))
    numbers = {repr(_rank(name)): name for name in linears}
    by_name = {numbers.get(repr(_rank(group)), ""): group for group in neurons}
    if len(numbers) == len(linears) and len(by_name) == len(neurons) and "" not in by_name:
        return by_name, by_name == usual
    # A class that declares each layer with its neurons shows their places.
    names = [name for name in modules if name in linears or name in neurons]
    by_file = {before: name for before, name in pairwise(names) if name in neurons}
    is_in_order = [name for name in names if name in linears] == linears
    if is_in_order and len(neurons) > 1 and len(by_file.keys() & set(linears)) == len(neurons):
        return by_file, by_file == usual
    return usual, True


def _assign_norms(norms: Modules, linears: list[str], modules: Modules) -> dict[str, str]:
    """Which linear layer each BatchNorm follows; "" stands for the input."""
    if (by_position := _by_position(list(norms), linears, modules)) is not None:
        for linear, norm in by_position.items():
            names = sorted(modules, key=_rank)
            if linear and names[names.index(norm) - 1] != linear:
                raise InputError(f"'{norm}' does not follow a linear layer directly.", LIVE_MODULE)
        return by_position
    widths = {name: len(modules[name]["weight"]) for name in linears}
    widths[""] = modules[linears[0]]["weight"].shape[1]
    assigned: dict[str, str] = {}
    for norm in _ordered(norms):
        size = norms[norm]["running_mean"].numel()
        free = [name for name, width in widths.items() if width == size and name not in assigned]
        if not free and (others := [assigned[x] for x in assigned if widths[x] == size]):
            raise InputError(
                f"'{norm}' is one BatchNorm too many: '{others[0]}' already follows the layer of its size.",
                "Train with one BatchNorm a layer. The chip cannot apply another on each step.",
            )
        if not free:
            raise InputError(f"'{norm}' has the size of no layer.", LIVE_MODULE)
        assigned[next((name for name in free if _rank(name) == _rank(norm)), free[0])] = norm
    return assigned


def _by_position(names: list[str], linears: list[str], modules: Modules) -> dict[str, str] | None:
    """In a Sequential the names are positions, and each part follows the linear layer before it."""
    if not all(re.fullmatch(r"[\d.]+", name) for name in modules):
        return None
    assigned = {
        max((name for name in linears if _rank(name) < _rank(part)), key=_rank, default=""): part
        for part in names
    }
    if len(assigned) < len(names):
        raise InputError(f"Two of {', '.join(names)} follow the same layer.", LIVE_MODULE)
    return assigned
