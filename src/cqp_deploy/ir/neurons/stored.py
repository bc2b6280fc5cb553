"""A stored layer has the same parameters for every kind of neuron, and flags that name the kind."""

from typing import Any

from cqp_deploy.ir.neurons import chip
from cqp_deploy.ir.neurons.base import Listing, Neuron
from cqp_deploy.ir.neurons.graded import Relu, Sigma, SigmaDelta
from cqp_deploy.ir.neurons.lif import Gate, Integrator, Lif, MaxOfCurrents
from cqp_deploy.ir.neurons.running import Stepping


def flags_of(neuron: Stepping) -> dict[str, Any]:
    flags: dict[str, Any] = {"fires": neuron.sends != "nothing", "graded": neuron.sends == "value"}
    if isinstance(neuron, Neuron):
        flags["gate"] = isinstance(neuron, Gate)
        flags["delta_threshold"] = neuron.threshold if isinstance(neuron, SigmaDelta) else 0
        flags["max_of_currents"] = neuron.window if isinstance(neuron, MaxOfCurrents) else None
    return flags


def float_neuron(flags: Any, listing: Listing, gets_changes: bool) -> Neuron:
    """`flags` is the layer's header. A network that gets its input's changes is sigma-delta."""
    if flags.graded:
        return SigmaDelta(flags.delta_threshold) if gets_changes else Relu()
    if not flags.fires:
        return (Sigma if gets_changes else Integrator)(*listing.parameters, "none")
    if flags.max_of_currents:
        return MaxOfCurrents(*listing.parameters, listing.reset, flags.max_of_currents)
    return (Gate if flags.gate else Lif)(*listing.parameters, listing.reset)


def chip_neuron(flags: Any, registers: chip.Registers, gets_changes: bool) -> chip.ChipNeuron:
    if gets_changes:
        kind = chip.ChipSigmaDelta if flags.fires else chip.ChipSigma
        return kind(registers.bias, registers.threshold)
    if flags.graded:
        return chip.ChipRelu()
    return (chip.ChipLif if flags.fires else chip.ChipIntegrator)(**vars(registers))
