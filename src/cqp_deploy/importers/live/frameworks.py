"""The neurons of snnTorch, SpikingJelly, Sinabs and Norse. None of these packages is imported."""

import inspect
import math
import sys
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy
from torch.utils._pytree import tree_map_only

from cqp_deploy.importers.parts import JUST_BELOW, State, from_lapicque, reset_of, unsupported
from cqp_deploy.ir.neurons.base import Reset
from cqp_deploy.support.errors import InputError
from cqp_deploy.support.notes import Note

_NEURON_BASES = {
    "snntorch": ("SpikingNeuron", "LeakyParallel"),
    "spikingjelly": ("BaseNode", "SimpleBaseNode", "PSN", "SlidingPSN"),
    "sinabs": ("StatefulLayer",),
    "norse": (
        *("SNNCell", "SNNRecurrentCell", "SNN", "SNNRecurrent"),
        *("LILinearCell", "ConstantCurrentLIFEncoder"),
    ),
}
Kernel = nn.modules.conv._ConvNd  # of any number of axes, transposed or not
WEIGHTED_PARTS = nn.Linear | Kernel
PACKAGES = tuple(_NEURON_BASES)
_VOLTAGES = {"snntorch": "mem", "spikingjelly": "v", "sinabs": "v_mem", "norse": "v"}
_SILENT_NORSE = ("LI", "LICell", "LIBoxCell", "LILinearCell")
_KNOWN = {
    "snntorch": ("Leaky", "Synaptic", "RLeaky", "RSynaptic", "Lapicque", "LeakyParallel"),
    "spikingjelly": ("IFNode", "LIFNode", "ParametricLIFNode", "SimpleIFNode", "SimpleLIFNode"),
    "sinabs": (
        *("IAF", "IAFSqueeze", "IAFRecurrent", "LIF", "LIFSqueeze", "LIFRecurrent"),
        *("ExpLeak", "ExpLeakSqueeze", "ALIF", "ALIFSqueeze", "ALIFRecurrent"),
    ),
    "norse": (
        *("LIF", "LIFCell", "LIFRecurrent", "LIFRecurrentCell", "LIFBoxCell", "IAF", "IAFCell"),
        *("LSNN", "LSNNCell", "LSNNRecurrent", "LSNNRecurrentCell"),
        *(*_SILENT_NORSE, "ConstantCurrentLIFEncoder"),
    ),
}
# lava-dl rounds in native code, and Rockpool replaces PyTorch's own methods. Their exports we can read.
_OWN_EXPORTS = {
    "lava.lib.dl": (
        "a live block of lava-dl",
        "Write it as netx, and pass that file: with `h5py.File('network.net', 'w')` open as "
        "`file`, call `block.export_hdf5(file.create_group(f'layer/{n}'))` for the n-th block.",
    ),
    "rockpool.": (
        "a live module of Rockpool",
        "Write it as NIR, with `rockpool.nn.modules.to_nir` and `nir.write`, and pass that file.",
    ),
}


class ByClassError(InputError):
    """A framework's neurons are not used as their class suggests. Their calls may show how they are."""


@dataclass(frozen=True, eq=False)
class NeuronParameters:
    """A group's parameters under snnTorch's names, and those that `add_neurons` adds.

    Our voltages are measured from `origin`, since the chip can only reset to zero.
    `nearest` has attributes that make the group one that the chip has, each with what that changes.
    """

    state: State
    reset: Reset
    fires: bool = True
    nearest: dict[str, tuple[Any, Note]] = field(default_factory=dict)
    origin: Tensor | float = 0.0


def kind_of(part: nn.Module) -> tuple[str, str] | None:
    """For neurons, the framework and the name of its nearest class; a user may have subclassed it."""
    lineage = [(kind.__module__.partition(".")[0], kind.__name__) for kind in type(part).__mro__]
    if not any(name in _NEURON_BASES.get(package, ()) for package, name in lineage):
        return None
    return next(pair for pair in lineage if pair[0] in _NEURON_BASES)


def is_subclassed(neurons: nn.Module) -> bool:
    return type(neurons).__module__.partition(".")[0] not in _NEURON_BASES


def problem_with(part: nn.Module) -> str | None:
    if (kind := kind_of(part)) and kind[1] not in _KNOWN[kind[0]]:
        return type(part).__name__
    if isinstance(part, nn.RNNBase):
        return type(part).__name__
    if isinstance(part, torch.jit.ScriptModule):
        return "TorchScript inside a Python module; pass the part that it was made from"
    if "_packed_params" in vars(part):
        return "a layer of PyTorch's integer kernels; pass the module before it was converted"
    if any(values.is_meta for values in part.parameters()):
        return "a layer on the meta device, which has no weights"
    if any(map(is_lazy, part.parameters())):
        return "a lazy layer that has never run, and so has no weights"
    options = (option for option in ("inhibition", "state_quant") if getattr(part, option, False))
    return next((f"neurons with {option}" for option in options), None)


def refuse_other_routes(module: nn.Module) -> None:
    for name, part in module.named_modules():
        for package, (what, route) in _OWN_EXPORTS.items():
            if any(kind.__module__.startswith(package) for kind in type(part).__mro__):
                raise unsupported({name or type(part).__name__: what}, route)


def parameters_of(part: nn.Module, name: str) -> NeuronParameters:
    package, kind = kind_of(part) or ("", "")
    if kind == "LeakyParallel":
        return _leaky_parallel(part, name)
    if package == "snntorch":
        return _snntorch(part, kind, name)
    if "LSNN" in kind:
        return _norse_lsnn(part, kind)
    if "ALIF" in kind:
        return _sinabs_alif(part, name)
    if package == "spikingjelly":
        return _spikingjelly(part, kind)
    return _sinabs(part, name) if package == "sinabs" else _norse(part, kind)


def by_step(part: Any, values: Tensor) -> Tensor:
    """The spikes of one call as steps × samples × …"""
    package, kind = kind_of(part) or ("", "")
    if package == "sinabs":
        if kind.endswith("Squeeze"):
            values = values.reshape(part.batch_size, part.num_timesteps, *values.shape[1:])
        return values.transpose(0, 1)
    if package == "norse":
        return values[None] if kind.endswith("Cell") else values
    has_steps = kind == "LeakyParallel" or getattr(part, "step_mode", "s") == "m"
    return values if has_steps else values[None]


def voltage_before(
    part: Any, arguments: tuple[Any, ...], keywords: dict[str, Any]
) -> Tensor | None:
    """The voltage that a call begins with, where all samples have the same. None if it is not set."""
    package, _ = kind_of(part) or ("", "")
    given = (
        dict(zip(inspect.signature(part.forward).parameters, arguments, strict=False)) | keywords
    )
    found = getattr(given.get("state") if package == "norse" else part, _VOLTAGES[package], None)
    if package == "snntorch":  # it clears a voltage that lacks the shape of the input
        found = found if given.get("mem") is None else given["mem"]
        shape = getattr(next(iter(given.values()), None), "shape", None)
        found = found if getattr(found, "shape", ()) == shape else None
    if not isinstance(found, Tensor | float | int):
        return None
    voltage = torch.as_tensor(found).detach().cpu().float()
    first = voltage[:1] if voltage.ndim > 1 else voltage
    return first.clone() if voltage.numel() and (voltage == first).all() else None


def neuron_registries() -> list[list[Any]]:
    """The lists in which snnTorch keeps the neurons of all networks, to reset them together."""
    kinds = vars(sys.modules["snntorch"]).values() if "snntorch" in sys.modules else ()
    found = (vars(kind).get("instances") for kind in kinds if isinstance(kind, type))
    return [registry for registry in found if isinstance(registry, list)]


def is_observing(part: nn.Module) -> bool:
    """Whether it is one of PyTorch's fake quantisers, and still adapts its scale on every call."""
    return torch.is_tensor(flag := getattr(part, "observer_enabled", None)) and bool(flag.any())


def put_at_rest(part: Any) -> None:
    package, _ = kind_of(part) or ("", "")
    if hasattr(part, "_memories_rv"):  # any of SpikingJelly's modules that has a state
        part._memories = tree_map_only(Tensor, Tensor.clone, dict(part._memories_rv))
    for key in {"snntorch": ("mem", "syn", "spk"), "sinabs": ("v_mem", "i_syn")}.get(package, ()):
        if torch.is_tensor(state := getattr(part, key, None)) and state.numel():
            setattr(part, key, state.new_zeros(0) if package == "sinabs" else 0 * state)


def _snntorch(part: Any, kind: str, name: str) -> NeuronParameters:
    """What these classes do, which is not always what their arguments say."""
    state = dict(part.state_dict())
    if hasattr(recurrent := getattr(part, "recurrent", None), "weight"):
        state["recurrent.weight"] = recurrent.weight  # type: ignore[union-attr]  # mask applied
    # RSynaptic discards the result of its immediate reset, and so always resets late.
    late = getattr(part, "reset_delay", True) or kind == "RSynaptic"
    reset = reset_of(part.reset_mechanism, late, kind == "Leaky")
    state = from_lapicque(state)
    if kind == "Lapicque" and (state["beta"] < 0).any():
        what = "a Lapicque whose time step is longer than R·C, so that its voltage changes sign"
        raise unsupported({name: what}, "Raise R·C above the time step, or beta above 0.37.")
    return NeuronParameters(state, reset)


def _leaky_parallel(part: Any, name: str) -> NeuronParameters:
    """An RNN of ReLUs with a diagonal matrix: its voltage has a floor of 0, and is never reset."""
    rnn = dict(part.rnn.named_parameters())
    kept = rnn["weight_hh_l0"]
    if not kept.diag().diag().equal(kept) or (kept < 0).any() or (kept > 1).any():
        what = "a LeakyParallel whose weight_hh is no decay of 0 to 1 for each neuron"
        raise unsupported({name: what}, "Give it a beta, and leave weight_hh_enable off.")
    state = {
        "beta": kept.diag(),
        "drive": rnn["bias_ih_l0"] + rnn["bias_hh_l0"] if "bias_ih_l0" in rnn else None,
        "input.weight": rnn["weight_ih_l0"],
        "threshold": part.threshold,
        "graded_spikes_factor": part.graded_spikes_factor,
        "floor": 0.0,
    }
    return NeuronParameters(_tensors(state), "none")


def _spikingjelly(part: Any, kind: str) -> NeuronParameters:
    """These neurons leak toward their v_reset."""
    origin = part.v_reset or 0.0
    leak = 0.0 if "LIF" not in kind else part.w.sigmoid() if hasattr(part, "w") else 1 / part.tau
    state = {
        "beta": 1 - leak,
        "gain": leak if getattr(part, "decay_input", False) else 1.0,
        "threshold": (part.v_threshold - origin) * JUST_BELOW,
    }
    reset: Reset = "soft" if part.v_reset is None else "zero"
    return NeuronParameters(_tensors(state), reset, origin=origin)


def _sinabs(part: Any, name: str) -> NeuronParameters:
    beta, alpha = part.alpha_mem_calculated, part.alpha_syn_calculated
    gain = (1 - beta if part.norm_input else 1.0) * (1.0 if alpha is None else alpha)
    state = _tensors({"beta": beta, "alpha": alpha, "gain": gain})
    if part.spike_fn is None:
        nearest = {} if part.min_v_mem is None else {"min_v_mem": (None, Note("no_lower_bound"))}
        return NeuronParameters(state, "none", False, nearest)
    if (loop := getattr(part, "rec_connect", None)) is not None:
        if not isinstance(loop, nn.Linear) or loop.bias is not None:
            raise unsupported({name: "feedback that is no Linear(bias=False)"}, "Use one.")
        state["recurrent.weight"] = loop.weight
    reset = part.reset_fn
    subtracted = getattr(reset, "subtract_value", None)
    subtracts_another_value = subtracted is not None and (subtracted != part.spike_threshold).any()
    if torch.as_tensor(getattr(reset, "reset_value", 0)).any() or subtracts_another_value:
        raise unsupported({name: str(reset)}, "Reset to zero, or subtract the threshold.")
    state |= _tensors({"most": _most_spikes(part.spike_fn, name), "floor": part.min_v_mem})
    state["threshold"] = part.spike_threshold * JUST_BELOW
    kind_of_reset: Reset = "zero" if hasattr(reset, "reset_value") else "soft"
    return NeuronParameters(state, kind_of_reset)


def _most_spikes(spike_fn: Any, name: str) -> float:
    kind = getattr(spike_fn, "__name__", type(spike_fn).__name__)
    if kind not in ("SingleSpike", "MultiSpike", "MaxSpike"):
        remedy = "Use SingleSpike, MultiSpike or MaxSpike."
        raise unsupported({name: f"neurons with the spike function {kind}"}, remedy)
    most = 1 if kind == "SingleSpike" else getattr(spike_fn, "max_num_spikes_per_bin", None)
    return math.inf if most is None else float(most)


def _norse(part: Any, kind: str) -> NeuronParameters:
    """These neurons rest at v_leak. All but the encoder start there too."""
    given, fires = part.p, kind not in _SILENT_NORSE
    rest = torch.as_tensor(getattr(given, "v_leak", getattr(given, "v_reset", 0.0)))
    subtracts = getattr(getattr(given, "reset_method", None), "__name__", "") == "reset_subtract"
    origin = (0.0 if subtracts else given.v_reset) if fires else rest
    leak = part.dt * getattr(given, "tau_mem_inv", 0.0)
    has_current = hasattr(given, "tau_syn_inv") and "Encoder" not in kind
    state = {
        "beta": 1 - leak,
        "alpha": 1 - part.dt * given.tau_syn_inv if has_current else None,
        "gain": leak if hasattr(given, "tau_mem_inv") else 1.0,
        "threshold": given.v_th - origin if fires else None,
        "drive": leak * (rest - origin),
        "start": (0.0 if "Encoder" in kind else rest) - origin,
        "input.weight": getattr(part, "input_weights", None),
        "recurrent.weight": getattr(part, "recurrent_weights", None),
    }
    return NeuronParameters(_tensors(state), "soft" if subtracts else "zero", fires, origin=origin)


def _norse_lsnn(part: Any, kind: str) -> NeuronParameters:
    """Unlike Norse's LIF, it updates its voltage before it takes in a step's input."""
    leaky = _norse(part, kind)
    decay = 1 - part.dt * part.p.tau_adapt_inv
    # A spike's jump has decayed once by the time that the threshold is next used.
    rise = {"adaptation_decay": decay, "jump": decay * part.p.beta, "lags": True}
    return replace(leaky, state=leaky.state | _tensors(rise))


def _sinabs_alif(part: Any, name: str) -> NeuronParameters:
    """It subtracts the moving threshold, unless it is given a value to subtract."""
    beta, alpha, reset = part.alpha_mem_calculated, part.alpha_syn_calculated, part.reset_fn
    loop, value = getattr(part, "rec_connect", None), getattr(reset, "subtract_value", None)
    if getattr(part.spike_fn, "__name__", "") != "SingleSpike" or part.min_v_mem is not None:
        what = "an adaptive threshold with several spikes a step, or with min_v_mem"
        raise unsupported({name: what}, "Use SingleSpike, and no min_v_mem.")
    if torch.as_tensor(getattr(reset, "reset_value", 0)).any():
        raise unsupported({name: str(reset)}, "Reset to zero, or subtract.")
    if loop is not None and (not isinstance(loop, nn.Linear) or loop.bias is not None):
        raise unsupported({name: "feedback that is no Linear(bias=False)"}, "Use one.")
    scale = 1 - beta if part.norm_input else 1.0
    state = {
        "beta": beta,
        "alpha": None if alpha is None else alpha * scale,  # it scales the current that it keeps
        "gain": scale * (1.0 if alpha is None else alpha),
        "threshold": part.b0 * JUST_BELOW,
        "adaptation_decay": part.alpha_adapt_calculated,
        "jump": part.adapt_scale * (1 - part.alpha_adapt_calculated),
        "reset_drop": part.b0 if value is None else value,
        "reset_share": float(value is None),
        "recurrent.weight": getattr(loop, "weight", None),
    }
    return NeuronParameters(_tensors(state), "zero" if hasattr(reset, "reset_value") else "soft")


def _tensors(values: dict[str, Any]) -> State:
    return {key: torch.as_tensor(value) for key, value in values.items() if value is not None}
