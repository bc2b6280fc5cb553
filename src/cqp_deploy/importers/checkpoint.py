"""snnTorch checkpoints. A state dict has no graph, so the order comes from names and shapes."""

import re
from itertools import pairwise
from pathlib import Path
from typing import Any

import torch

from cqp_deploy.importers.imported import LIVE_MODULE, Imported, unsupported
from cqp_deploy.importers.options import Options
from cqp_deploy.importers.snntorch_neurons import (
    State,
    add_neurons,
    from_lapicque,
    is_silent,
    mechanism_of,
)
from cqp_deploy.importers.state_dict import by_module, find_state, recorded_steps
from cqp_deploy.ir.builder import GraphBuilder
from cqp_deploy.ir.neurons.base import Reset
from cqp_deploy.ir.signals import Signal
from cqp_deploy.support.errors import InputError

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


def import_checkpoint(
    checkpoint: Any, options: Options, path: Path | None = None
) -> list[Imported]:
    """With snnTorch's default reset_delay; then, if a reset hangs on that, with the other."""
    try:
        versions = [_import(checkpoint, options, path, late) for late in (True, False)]
    except InputError as error:
        remedy = error.remedy.replace("MODEL", str(path or "MODEL"))
        raise InputError(error.cause, remedy) from error
    first, second = ([layer.listing.reset for layer in found.layers] for found in versions)
    return versions[: 1 + (first != second)]


def _import(checkpoint: Any, options: Options, path: Path | None, late: bool) -> Imported:
    notes: list[str] = []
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
        usual = "" if options.threshold else " with threshold 1"
        notes.append(f"The checkpoint has no neurons: Leaky ones{usual} follow each layer.")
    given = _by_layer(options, [after[name] for name in ("", *order) if name in after])
    normalised = _assign_norms(norms, order, modules)
    graph, signal = GraphBuilder(), Signal.input((linears[order[0]]["weight"].shape[1],))
    for name in ("", *order):
        if name:
            signal = signal.linear(name, linears[name]["weight"], linears[name].get("bias"))
        if name in normalised:
            signal = signal.batch_norm(
                normalised[name], norms[normalised[name]], _BATCH_NORM_EPSILON
            )
        if name in after:
            group, is_last = after[name], name == order[-1]
            state = _with_beta(group, from_lapicque(neurons.get(group, {})), options, notes)
            state |= given[group]
            delay = bool(delays[group].any()) if group in delays else None
            reset = options.reset or _reset(group, state, delay, late, notes)
            reset = "none" if is_last and mechanism_of(state, group) == "none" else reset
            fires = not (is_last and is_silent(state, reset))
            signal = add_neurons(graph, signal, group, state, reset, is_last, fires)
    chain = [
        part
        for name in ("", *order)
        for part in (name, normalised.get(name), after.get(name))
        if part
    ]
    notes.append(
        f"A state dict has no graph. Its parts were taken in the order {' → '.join(chain)}."
    )
    layers = graph.finish(signal)
    if layers[-1].sends == "nothing" and order[-1] in after:
        notes.append(f"'{after[order[-1]]}' never resets, so it is a non-spiking readout.")
    return Imported(
        layers,
        notes + graph.notes,
        recorded_steps(checkpoint),
        doubts=[] if delays else _may_be_alpha(neurons),
        title=f"reset_delay={late}",
    )


def _may_be_alpha(neurons: Modules) -> list[str]:
    """snnTorch's Alpha saves the same tensors as its Synaptic, and insists that alpha > beta."""
    names = [
        f"'{name}'"
        for name, state in neurons.items()
        if state.keys() >= {"alpha", "beta"}
        and not any(key.startswith(("recurrent", "V")) for key in state)
        and state["alpha"].mean() > state["beta"].mean()
    ]
    doubt = (
        f"{', '.join(names)} were read as Synaptic neurons, but a state dict cannot tell those from "
        "Alpha ones, which answer differently. --module settles it."
    )
    return [doubt] if names else []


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
        beside = path and path.with_suffix(".net")
        raise InputError(
            "This is a checkpoint of lava-dl, whose integers are only in its netx export.",
            f"Pass {beside}."
            if beside and beside.is_file()
            else "Pass the .net file that `export_hdf5` writes: lava-dl's tutorials put it beside this one.",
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
        raise unsupported(
            others, f"A state dict records no stride, pooling or neuron. {LIVE_MODULE}"
        )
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
        while (
            len(successors := [n for n in linears if n not in order and follows(order[-1], n)]) == 1
        ):
            order += successors
        return order

    for order in (_ordered(linears), list(linears), *(from_shapes([name]) for name in linears)):
        if order and len(order) == len(linears) and all(follows(*pair) for pair in pairwise(order)):
            return order
    shapes = ", ".join(
        f"'{name}' {tuple(state['weight'].shape)}" for name, state in linears.items()
    )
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
        free = [
            n
            for n, width in widths.items()
            if width == modules[norm]["running_mean"].numel() and n not in assigned
        ]
        if not free:
            raise InputError(f"'{norm}' has the size of no layer.", LIVE_MODULE)
        assigned[next((name for name in free if _rank(name) == _rank(norm)), free[0])] = norm
    return assigned


def _by_position(parts: list[str], linears: list[str], modules: Modules) -> dict[str, str] | None:
    """In a Sequential the names are positions, and each part follows the linear layer before it."""
    if not all(re.fullmatch(r"[\d.]+", name) for name in modules):
        return None
    assigned = {
        max((name for name in linears if _rank(name) < _rank(part)), key=_rank, default=""): part
        for part in parts
    }
    if len(assigned) < len(parts):
        raise InputError(f"Two of {', '.join(parts)} follow the same layer.", LIVE_MODULE)
    return assigned


def _with_beta(name: str, state: State, options: Options, notes: list[str]) -> State:
    if options.beta is not None:
        if "beta" in state:
            notes.append(f"--beta {options.beta} replaces the checkpoint's own decays.")
        return state | {"beta": torch.tensor(options.beta)}
    if "beta" not in state:
        raise InputError(f"The checkpoint has no decay for '{name}'.", "Give it with --beta.")
    return state


def _reset(name: str, state: State, delay: bool | None, late: bool, notes: list[str]) -> Reset:
    """`delay` is reset_delay where the file has it, and `late` what is assumed where it does not."""
    mechanism = mechanism_of(state, name)
    if mechanism is None:
        notes.append("The checkpoint names no reset. Subtraction is assumed; --reset changes that.")
        return "subtract"
    # Leaky's delayed reset to zero comes before the decay, and so equals the immediate one.
    is_leaky = not state.keys() & {"alpha", "V", "recurrent.weight", "recurrent.V", "R"}
    forms: tuple[Reset, Reset] = ("subtract-immediate", "subtract")
    if mechanism != "subtract":
        forms = ("none", "none") if mechanism == "none" else ("zero", "zero-delayed")
    if (mechanism, is_leaky) == ("zero", True) or mechanism == "none":
        return forms[0]
    if delay is None and "R" not in state:
        notes.append(
            f"A state dict does not store reset_delay. {late} is assumed"
            f"{', as is usual in snnTorch' if late else ''}; --reset {forms[not late]} is {not late}."
        )
        return forms[late]
    return forms[delay is not False]
