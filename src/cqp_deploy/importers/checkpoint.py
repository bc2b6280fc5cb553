"""snnTorch checkpoints: a chain of linear layers, batch norms and neurons."""

from typing import Any

import torch

from cqp_deploy.importers import parts
from cqp_deploy.importers.chain import Modules, guessed_chain
from cqp_deploy.importers.checkpoint_file import STATED
from cqp_deploy.importers.contents import Contents, Saved
from cqp_deploy.importers.imported import Imported
from cqp_deploy.importers.options import Options
from cqp_deploy.importers.parts import LIVE_MODULE, State, unsupported
from cqp_deploy.importers.pickled import Pickled
from cqp_deploy.importers.state_dict import by_module
from cqp_deploy.ir.builder import GraphBuilder
from cqp_deploy.ir.neurons.base import Reset
from cqp_deploy.ir.signals import Signal
from cqp_deploy.support.errors import InputError
from cqp_deploy.support.ledger import Ledger
from cqp_deploy.support.limits import MAX_LAYERS
from cqp_deploy.support.notes import Note

_LINEAR_KEYS = {"weight", "bias"}
_NORM_KEYS = {"weight", "bias", "running_mean", "running_var", "num_batches_tracked"}
_NEURON_KEYS = {
    *("beta", "alpha", "threshold", "reset_mechanism_val", "graded_spikes_factor"),
    *("V", "recurrent.V", "recurrent.weight", "recurrent.bias", "mem", "syn", "spk", "reset"),
    *("R", "C", "time_step"),
}
_USUAL_EPS = 1e-5


def import_checkpoint(contents: Contents, saved: Saved, options: Options) -> list[Imported]:
    """With snnTorch's default reset_delay; then, if a reset hangs on that, with the other."""
    versions = [_import(contents, saved, options, late) for late in (True, False)]
    first, second = ([layer.listing.reset for layer in found.layers] for found in versions)
    return versions[: 1 + (first != second)]


def _import(contents: Contents, saved: Saved, options: Options, late: bool) -> Imported:
    modules, notes = by_module(saved.state), list[Note]()
    stated = {name: _stated(state) for name, state in modules.items()}
    linears, norms, neurons = _by_kind(modules)
    if is_ordered := bool(saved.module and Pickled(saved.module).states_order):
        chain, doubts = list(modules), list[Note]()
    else:
        chain, doubts = guessed_chain(modules, linears, norms, neurons)
    if not neurons:
        chain = _with_leaky_neurons(chain, norms, options, notes)
    given = _by_layer(options, [n for n in chain if n not in linears and n not in norms])
    first = next(linears[name] for name in chain if name in linears)
    graph, signal = GraphBuilder(), Signal.input((first["weight"].shape[1],))
    for name in chain:
        if name in linears:
            signal = signal.linear(name, linears[name]["weight"], linears[name].get("bias"))
        elif name in norms:
            notes += [] if "eps" in stated[name] else [Note("eps_assumed", eps=_USUAL_EPS)]
            signal = signal.batch_norm(
                name, norms[name], float(stated[name].get("eps", _USUAL_EPS))
            )
        else:
            state = _with_beta(name, parts.from_lapicque(neurons.get(name, {})), options, notes)
            delay = stated.get(name, {}).get("reset_delay", contents.settings.get("reset_delay"))
            delay = None if delay is None else bool(delay)
            reset = options.reset or _reset(name, state, delay, late, notes)
            signal = _add_neurons(
                graph, signal, name, state | given[name], reset, name == chain[-1]
            )
    if not is_ordered:
        notes.append(Note("state_dict_order", order=" → ".join(chain)))
    layers = graph.finish(signal)
    if layers[-1].sends == "nothing" and chain[-1] in given:
        notes.append(Note("readout_without_reset", name=chain[-1]))
    if not saved.module:
        doubts += [*_may_be_alpha(neurons), *_unused_settings(contents.settings, neurons, options)]
    title = Note("reset_delay", late=late)
    return Imported(layers, notes + graph.notes, contents.steps, doubts=doubts, title=title)


def _stated(state: State) -> State:
    """Takes out what only a pickled module states about its neurons or its batch norm."""
    owners = {"reset_delay": "threshold", "eps": "running_var"}
    return {key: state.pop(key) for key in STATED if key in state and owners[key] in state}


def _with_leaky_neurons(
    chain: list[str], norms: Modules, options: Options, notes: list[Note]
) -> list[str]:
    """After each linear layer, or after its batch norm."""
    if options.beta is None:
        raise InputError(
            f"The checkpoint has the weights of {', '.join(chain)}, but no neuron parameters.",
            "Give --beta (and --threshold, --input-gain, --reset) to put Leaky neurons after each "
            f"layer. Or, for any other network: {LIVE_MODULE}",
        )
    notes.append(Note("leaky_added" if options.threshold else "leaky_added_at_1"))
    found, layer = [], None
    for name, following in zip(chain, [*chain[1:], None], strict=True):
        layer = layer if name in norms else name
        found += [name, f"{layer} neurons"] if layer and following not in norms else [name]
    return found


def _add_neurons(
    graph: GraphBuilder, signal: Signal, name: str, state: State, reset: Reset, is_last: bool
) -> Signal:
    reset = "none" if is_last and parts.mechanism_of(state, name) == "none" else reset
    fires = not (is_last and parts.is_silent(state, reset))
    # One positive factor on the last spikes changes no answer. Any other must be applied.
    factor = state.get("graded_spikes_factor", torch.ones(1))
    is_even = not fires or bool(0 < factor.min() == factor.max())
    return parts.add_neurons(graph, signal, name, state, reset, is_last and is_even, fires)


def _unused_settings(settings: dict[str, Any], neurons: Modules, options: Options) -> list[Note]:
    """Settings beside the state dict that say what its tensors do not."""
    found = [key for key in ("inhibition", "state_quant") if settings.get(key)]
    if not (neurons or options.threshold) and settings.get("threshold", 1) != 1:
        return [Note("threshold_unused", threshold=settings["threshold"])]
    return Ledger(dict.fromkeys(found)).warnings(
        "the checkpoint", "settings", Note("may_change_answers")
    )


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


def _by_kind(modules: Modules) -> tuple[Modules, Modules, Modules]:
    linears, norms, neurons, others = {}, {}, {}, {}
    for name, state in modules.items():
        keys = set(state)
        axes = max((values.ndim for key, values in state.items() if "weight" in key), default=0)
        if axes > 2:
            others[name] = "a convolution" if axes < 5 else "a layer of SLAYER, or a Conv3d"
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
    if len(linears) > MAX_LAYERS:
        raise InputError(
            f"The checkpoint has {len(linears):,} layers, over the limit of {MAX_LAYERS}.",
            "Use a smaller network.",
        )
    return linears, norms, neurons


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
