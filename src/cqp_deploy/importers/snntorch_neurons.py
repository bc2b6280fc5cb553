"""snnTorch's Leaky, Synaptic, RLeaky and RSynaptic, from their state."""

import torch
from torch import Tensor

from cqp_deploy.importers.chain import Chain, per_neuron
from cqp_deploy.ir.network import Neurons, Reset
from cqp_deploy.support.errors import InputError

State = dict[str, Tensor]

MECHANISMS = ("subtract", "zero", "none")
_NEVER_REACHED = 1e4  # a threshold set this high is the usual way to make a readout


def mechanism_of(state: State, name: str) -> str | None:
    if "reset_mechanism_val" not in state:
        return None
    code = state["reset_mechanism_val"].flatten().tolist()
    if len(code) != 1 or code[0] not in (0, 1, 2):
        raise InputError(
            f"'{name}' has the unknown reset code {code[:3]}.", "Save the model again."
        )
    return MECHANISMS[int(code[0])]


def add_neurons(chain: Chain, name: str, state: State, reset: Reset, is_last: bool) -> None:
    def values(key: str, default: float) -> Tensor:
        return per_neuron(state.get(key, torch.tensor(default)), chain.width, f"{name}.{key}")

    threshold, strength = values("threshold", 1.0), values("graded_spikes_factor", 1.0)
    recurrent = state.get("recurrent.weight")
    if recurrent is None and (
        diagonal := next((k for k in ("recurrent.V", "V") if k in state), None)
    ):
        recurrent = torch.diag(values(diagonal, 0.0))
    silent = reset == "none" or bool((threshold >= _NEVER_REACHED).all())
    is_readout = is_last and silent and recurrent is None
    if is_readout:
        chain.notes.append(
            f"'{name}' never resets, so it is a non-spiking readout: its summed voltage is the answer."
        )
    neurons = Neurons.of(
        chain.width,
        membrane_decay=values("beta", 0.0).clamp(0, 1),
        synaptic_decay=values("alpha", 0.0).clamp(0, 1),
        threshold=1.0 if is_readout else threshold,
        reset=reset,
        fires=not is_readout,
    )
    if recurrent is not None and recurrent.shape == (chain.width, chain.width):
        recurrent = recurrent.detach().cpu() * strength
    chain.neurons(name, neurons, recurrent, state.get("recurrent.bias"))
    if not is_last:
        chain.scale(name, strength)
