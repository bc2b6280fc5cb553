"""Which synapses exist: all that placement and the counting of operations need to know."""

from dataclasses import dataclass

import torch
from torch import Tensor

from cqp_deploy.ir.chip import ChipNetwork, Projection, Role, period_for
from cqp_deploy.ir.network import Layer, Network


@dataclass(frozen=True, eq=False)
class Wiring:
    """`present` is boolean, targets × sources. `weight_bits` includes the sign."""

    role: Role
    present: Tensor
    weight_bits: int = 8


@dataclass(frozen=True, eq=False)
class LayerTopology:
    name: str
    wirings: tuple[Wiring, ...]

    @property
    def size(self) -> int:
        return self.wirings[0].present.shape[0]


@dataclass(frozen=True, eq=False)
class Topology:
    layers: tuple[LayerTopology, ...]
    graded_input: bool


def chip_topology(chip: ChipNetwork) -> Topology:
    layers = tuple(
        LayerTopology(
            layer.name,
            tuple(Wiring(p.role, p.weights != 0, weight_bits(p)) for p in layer.projections),
        )
        for layer in chip.layers
    )
    return Topology(layers, graded_input=chip.input_levels is not None)


def float_topology(network: Network) -> Topology:
    """The network as it was trained: without the control lines that the chip may need."""
    roles: tuple[Role, ...] = ("input", "recurrent")
    layers = tuple(
        LayerTopology(
            layer.name,
            tuple(Wiring(r, matrix != 0) for r, matrix in zip(roles, layer.matrices, strict=False)),
        )
        for layer in network.layers
    )
    return Topology(layers, graded_input=network.coding.encoding == "direct")


def extra_roles(layer: Layer) -> tuple[Role, ...]:
    """The projections that the chip needs for `layer`, beside those that hold its weights."""
    neurons = layer.neurons
    roles: list[Role] = []
    if neurons.membrane_in_current and neurons.reset != "none":
        roles.append("reset")
    if roles or layer.recurrent is not None:
        roles.append("flush")
    # The chip's own bias goes straight to v. One that belongs in u must come through a synapse.
    if (neurons.current_based and layer.bias.any()) or (
        neurons.membrane_in_current and (layer.bias + neurons.drive).any()
    ):
        roles.append("bias")
    return tuple(roles)


def extra_wirings(layer: Layer) -> tuple[Wiring, ...]:
    return tuple(
        Wiring(
            role, torch.eye(layer.size) > 0 if role == "reset" else torch.ones(layer.size, 1) > 0
        )
        for role in extra_roles(layer)
    )


def deployed_period(network: Network) -> int:
    flushed = any("flush" in extra_roles(layer) for layer in network.layers)
    return period_for(network.steps, flushed)


def weight_bits(projection: Projection) -> int:
    """The fewest bits that hold these weights: the chip fills the low ones with zeros."""
    for bits in range(2, 8):
        if not projection.weights.bitwise_and(2 ** (9 - bits) - 1).any():
            return bits
    return 8
