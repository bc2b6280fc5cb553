"""snnTorch checkpoints. A state dict has no graph, so the order comes from names and shapes."""

import re
from itertools import pairwise
from pathlib import Path
from typing import Any

import torch

from cqp_deploy.importers import parts
from cqp_deploy.importers.imported import Imported
from cqp_deploy.importers.options import Options
from cqp_deploy.importers.parts import LIVE_MODULE, State, unsupported
from cqp_deploy.importers.state_dict import by_module, find_state, recorded_steps
from cqp_deploy.ir.builder import GraphBuilder
from cqp_deploy.ir.neurons.base import Reset
from cqp_deploy.ir.signals import Signal
from cqp_deploy.support.errors import InputError
from cqp_deploy.support.notes import Note

Modules = dict[str, State]

_LINEAR_KEYS = {"weight", "bias"}
_NORM_KEYS = {"weight", "bias", "running_mean", "running_var", "num_batches_tracked"}
_NEURON_KEYS = {
    *("beta", "alpha", "threshold", "reset_mechanism_val", "graded_spikes_factor"),
    *("V", "recurrent.V", "recurrent.weight", "recurrent.bias", "mem", "syn", "spk", "reset"),
    *("R", "C", "time_step"),
}
_LAVA_DL_DECAYS = ("current_decay", "voltage_decay", "sin_decay", "cos_decay")
_BATCH_NORM_EPSILON = 1e-5


def import_checkpoint(checkpoint: Any, options: Options, path: Path | None) -> list[Imported]:
    """With snnTorch's default reset_delay; then, if a reset hangs on that, with the other."""
    try:
        versions = [_import(checkpoint, options, path, late) for late in (True, False)]
    except InputError as error:
        remedy = error.remedy.replace("MODEL", str(path or "MODEL"))
        raise InputError(error.cause, remedy) from error
    first, second = ([layer.listing.reset for layer in found.layers] for found in versions)
    return versions[: 1 + (first != second)]


def _import(checkpoint: Any, options: Options, path: Path | None, late: bool) -> Imported:
    notes: list[Note] = []
    modules = by_module(find_state(checkpoint, notes))
    _refuse_lava_dl(modules, path)
    delays = {name: m.pop("reset_delay") for name, m in modules.items() if "reset_delay" in m}
    linears, norms, neurons = _by_kind(modules)
    order = _linear_order(linears)
    if neurons:
        # Where names misled for the layers and the file's order did not, trust it for neurons too.
        by_file = order == list(linears) != _ordered(linears)
        after = _assign(list(neurons) if by_file else _ordered(neurons), order, modules)
    elif options.beta is None:
        raise InputError(
            f"The checkpoint has the weights of {', '.join(order)}, but no neuron parameters.",
            "Give --beta (and --threshold, --input-gain, --reset) to put Leaky neurons after each "
            f"layer. Or, for any other network: {LIVE_MODULE}",
        )
    else:
        after = {name: f"{name} neurons" for name in order}
        notes.append(Note("leaky_added" if options.threshold else "leaky_added_at_1"))
    given = _by_layer(options, [after[name] for name in ("", *order) if name in after])
    normalised = _assign_norms(norms, order, modules)
    graph, signal = GraphBuilder(), Signal.input((linears[order[0]]["weight"].shape[1],))
    for name in ("", *order):
        if name:
            signal = signal.linear(name, linears[name]["weight"], linears[name].get("bias"))
        if norm := normalised.get(name):
            signal = signal.batch_norm(norm, norms[norm], _BATCH_NORM_EPSILON)
        if name in after:
            group, is_last = after[name], name == order[-1]
            state = _with_beta(group, parts.from_lapicque(neurons.get(group, {})), options, notes)
            state |= given[group]
            delay = bool(delays[group].any()) if group in delays else None
            reset = options.reset or _reset(group, state, delay, late, notes)
            reset = "none" if is_last and parts.mechanism_of(state, group) == "none" else reset
            fires = not (is_last and parts.is_silent(state, reset))
            signal = parts.add_neurons(graph, signal, group, state, reset, is_last, fires)
    chain = (p for name in ("", *order) for p in (name, normalised.get(name), after.get(name)) if p)
    notes.append(Note("state_dict_order", order=" → ".join(chain)))
    layers = graph.finish(signal)
    if layers[-1].sends == "nothing" and order[-1] in after:
        notes.append(Note("readout_without_reset", name=after[order[-1]]))
    doubts, title = [] if delays else _may_be_alpha(neurons), Note("reset_delay", late=late)
    steps = recorded_steps(checkpoint)
    return Imported(layers, notes + graph.notes, steps, doubts=doubts, title=title)


def _may_be_alpha(neurons: Modules) -> list[Note]:
    """snnTorch's Alpha saves the same tensors as its Synaptic, and insists that alpha > beta."""
    names = [
        name
        for name, state in neurons.items()
        if state.keys() >= {"alpha", "beta"}
        and not any(key.startswith(("recurrent", "V")) for key in state)
        and state["alpha"].mean() > state["beta"].mean()
    ]
    return [Note("may_be_alpha", names=names)] if names else []


def _by_layer(options: Options, groups: list[str]) -> Modules:
    given: Modules = {group: {} for group in groups}
    for flag, key in (("threshold", "threshold"), ("input_gain", "gain")):
        if (values := getattr(options, flag)) is None:
            continue
        numbers = torch.tensor(values).flatten()
        if len(numbers) not in (1, len(groups)):
            raise InputError(
                f"--{flag.replace('_', '-')} has {len(numbers)} values, for {len(groups)} layers of neurons.",
                "Give one for all, or one for each.",
            )
        for group, number in zip(groups, numbers.expand(len(groups)), strict=True):
            given[group][key] = number
    return given


def _refuse_lava_dl(modules: Modules, path: Path | None) -> None:
    """SLAYER's neurons have decays of these names, and all its weights are 3-D kernels."""
    tensors = [item for state in modules.values() for item in state.items()]
    has_kernels = any("weight" in key and values.ndim == 5 for key, values in tensors)
    if has_kernels and any(key in _LAVA_DL_DECAYS for key, _ in tensors):
        remedy = "Pass the .net file that `export_hdf5` writes: lava-dl's tutorials put it beside this one."
        if path and path.with_suffix(".net").is_file():
            remedy = f"Pass {path.with_suffix('.net')}."
        raise InputError(
            "This is a checkpoint of lava-dl, whose integers are only in its netx export.", remedy
        )


def _by_kind(modules: Modules) -> tuple[Modules, Modules, Modules]:
    linears, norms, neurons, others = {}, {}, {}, {}
    for name, state in modules.items():
        keys = set(state)
        if any("weight" in key and values.ndim > 2 for key, values in state.items()):
            others[name] = "a convolution"
        elif "weight" in keys and keys <= _LINEAR_KEYS and state["weight"].ndim == 2 and name:
            linears[name] = state
        elif {"running_mean", "running_var"} <= keys <= _NORM_KEYS:
            norms[name] = state
        elif keys <= _NEURON_KEYS and keys & {"beta", "threshold"} and name:
            neurons[name] = state
        else:
            others[name or "top level"] = f"with {', '.join(sorted(keys)[:6])}"
    if others:
        remedy = f"A state dict records no stride, pooling or neuron. {LIVE_MODULE}"
        raise unsupported(others, remedy)
    return linears, norms, neurons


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
        return bool(linears[before]["weight"].shape[0] == linears[after]["weight"].shape[1])

    def from_shapes(order: list[str]) -> list[str]:
        while len(after := [n for n in linears if n not in order and follows(order[-1], n)]) == 1:
            order += after
        return order

    for order in (_ordered(linears), list(linears), *(from_shapes([name]) for name in linears)):
        if order and len(order) == len(linears) and all(follows(*pair) for pair in pairwise(order)):
            return order
    shapes = ", ".join(f"'{name}' {tuple(linears[name]['weight'].shape)}" for name in linears)
    raise InputError(f"The layers {shapes} do not form one chain.", LIVE_MODULE)


def _assign(neurons: list[str], linears: list[str], modules: Modules) -> dict[str, str]:
    """Which neurons follow which linear layer. The last layer may have none."""
    if (by_position := _by_position(neurons, linears, modules)) is not None:
        return by_position
    if len(linears) - len(neurons) not in (0, 1):
        raise InputError(
            f"It is not clear how the neurons {', '.join(neurons)} follow the layers {', '.join(linears)}.",
            LIVE_MODULE,
        )
    return dict(zip(linears, neurons, strict=False))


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


def _with_beta(name: str, state: State, options: Options, notes: list[Note]) -> State:
    if options.beta is not None:
        if "beta" in state:
            notes.append(Note("beta_replaced", beta=options.beta))
        return state | {"beta": torch.tensor(options.beta)}
    if "beta" not in state:
        raise InputError(f"The checkpoint has no decay for '{name}'.", "Give it with --beta.")
    return state


def _reset(name: str, state: State, delay: bool | None, late: bool, notes: list[Note]) -> Reset:
    """`delay` is reset_delay where the file has it, and `late` what is assumed where it does not."""
    mechanism = parts.mechanism_of(state, name)
    if mechanism is None:
        notes.append(Note("no_reset_named"))
        return "subtract"
    is_leaky = not state.keys() & {"alpha", "V", "recurrent.weight", "recurrent.V", "R"}
    assumed, other = (parts.reset_of(mechanism, each, is_leaky) for each in (late, not late))
    if delay is not None or "R" in state or assumed == other:
        return parts.reset_of(mechanism, delay is not False, is_leaky)
    notes.append(Note("reset_delay_assumed" if late else "no_reset_delay_assumed", other=other))
    return assumed
