"""Neurons from their parameters, under the names that snnTorch gives those."""

import torch
from torch import Tensor

from cqp_deploy.ir.builder import GraphBuilder
from cqp_deploy.ir.geometry import Window
from cqp_deploy.ir.neurons.base import Reset
from cqp_deploy.ir.neurons.lif import Lif
from cqp_deploy.ir.signals import Signal, broadcast
from cqp_deploy.support.errors import InputError

State = dict[str, Tensor]

_MECHANISMS: tuple[Reset, ...] = ("subtract", "zero", "none")
_INFINITE = 1e9
_NEVER_REACHED = 1e4  # a threshold set this high is the usual way to make a readout


def mechanism_of(state: State, name: str) -> Reset | None:
    if "reset_mechanism_val" not in state:
        return None
    code = state["reset_mechanism_val"].flatten().tolist()
    if len(code) != 1 or code[0] not in (0, 1, 2):
        raise InputError(
            f"'{name}' has the unknown reset code {code[:3]}.", "Save the model again."
        )
    return _MECHANISMS[int(code[0])]


def from_lapicque(state: State) -> State:
    """Lapicque's R, C and time step as a decay and a gain. It does not use its own beta."""
    if not state.keys() >= {"R", "C", "time_step"}:
        return state
    gain = state["time_step"] / state["C"]
    return state | {"gain": gain, "beta": 1 - gain / state["R"]}


def is_silent(state: State, reset: Reset) -> bool:
    """Whether a last layer was made into a readout in one of the usual ways."""
    return reset == "none" or bool((state.get("threshold", torch.ones(1)) >= _NEVER_REACHED).all())


def add_neurons(
    graph: GraphBuilder,
    signal: Signal,
    name: str,
    state: State,
    reset: Reset,
    is_last: bool,
    fires: bool = True,
) -> Signal:
    """Add the layer that `signal` feeds, and give its spikes. One with feedback always fires."""

    def values(key: str, default: float) -> Tensor:
        given = state.get(key, torch.tensor(default))
        return broadcast(given, signal.arriving_shape, f"{name}.{key}")

    threshold, strength = values("threshold", 1.0), values("graded_spikes_factor", 1.0)
    feedback = _feedback(Signal.feedback(signal.arriving_shape).scale(name, strength), name, state)
    signal = signal if feedback is None else signal.add(name, feedback)
    if "gain" in state:
        signal = signal.scale(name, values("gain", 1.0))
    fires = fires or signal.feeds_back
    neurons = Lif.of(
        signal.size,
        membrane_decay=values("beta", 0.0).clamp(0, 1),
        synaptic_decay=values("alpha", 0.0).clamp(0, 1),
        threshold=threshold.clamp(max=_INFINITE) if fires else 1.0,
        reset=reset,
        fires=fires,
    )
    spikes = graph.neurons(name, signal, neurons)
    return spikes if is_last else spikes.scale(name, strength)


def _feedback(spikes: Signal, name: str, state: State) -> Signal | None:
    weight, bias = state.get("recurrent.weight"), state.get("recurrent.bias")
    if weight is None:
        gain = state.get("recurrent.V", state.get("V"))
        return None if gain is None else spikes.scale(name, gain)
    if weight.ndim != 4:
        return spikes.linear(name, weight, bias)
    rows, columns = weight.shape[2:]
    window = Window((rows, columns), padding=(rows // 2, columns // 2))
    return spikes.conv(name, weight, bias, window)
