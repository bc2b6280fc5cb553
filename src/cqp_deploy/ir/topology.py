"""A network as the chip would wire it: all that placement and the counting of operations need."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch

from cqp_deploy.ir.chip import ChipNetwork
from cqp_deploy.ir.connections import CONTROL_LINE, CONTROL_ROLES, INPUT, Connection, Node, Role
from cqp_deploy.ir.graph import aligned, period_for, quiet_steps
from cqp_deploy.ir.network import Layer, Network
from cqp_deploy.ir.patterns import Dense, OneToOne


@dataclass(frozen=True, eq=False)
class Topology:
    """Its connections have their `wait`, unless they are a float network's as it was trained.

    `output_adapters` carry the answer off the chip: one, or one for each process whose state is read.
    """

    layers: tuple[Node, ...]
    graded_input: bool
    output_adapters: int = 1
    sigma_delta: bool = False

    @classmethod
    def of(cls, network: Network | ChipNetwork, deployed: bool = False) -> "Topology":
        """With `deployed`, a float network gets the connections that the chip will add to it."""
        nodes = [layer.bare() for layer in network.layers]
        if isinstance(network, ChipNetwork):
            readers = int(network.layers[-1].processes.max()) + 1
            outputs = readers if network.readout.reads_voltage else 1
            return cls(
                tuple(aligned(nodes)),
                network.input_levels is not None,
                outputs,
                network.is_sigma_delta,
            )
        if not deployed:
            return cls(tuple(nodes), network.coding.encoding == "direct")
        for index, node in enumerate(nodes):
            added = (chip_wiring(node, index, r) for r in extra_roles(network.layers, index))
            nodes[index] = replace(node, incoming=(*node.incoming, *added))
        # A chip without graded spikes gets rate-coded input, so graded input never breaks a limit.
        return cls(tuple(aligned(nodes)), graded_input=False)

    @property
    def adapters(self) -> int:
        """Between the host and the chip. The input has one, and all control lines share one."""
        controlled = any(layer.with_roles(*CONTROL_ROLES) for layer in self.layers)
        return 1 + controlled + self.output_adapters

    def is_graded(self, connection: Connection) -> bool:
        if connection.source == INPUT:
            return self.graded_input
        return connection.source >= 0 and self.layers[connection.source].graded


def extra_roles(layers: Sequence[Layer], index: int) -> tuple[Role, ...]:
    """The connections that the chip needs for a layer, beside those that hold its weights."""
    layer, neurons = layers[index], layers[index].neurons
    roles: list[Role] = []
    if neurons.membrane_in_current and neurons.reset != "none":
        roles.append("reset")
    # The chip's own bias goes straight to v. One that belongs in u must come through a synapse,
    # and so must that of a graded neuron, which has none.
    if ((neurons.current_based or layer.graded) and layer.bias.any()) or (
        neurons.membrane_in_current and (layer.neuron_bias + neurons.drive).any()
    ):
        roles.append("bias")
    if flush_steps(layers, index):
        roles.append("flush")
    return tuple(roles)


def flush_steps(layers: Sequence[Layer], index: int) -> int:
    """For how many steps at the end of a period a layer must be silenced."""
    neurons = layers[index].neurons
    return max(quiet_steps(layers, index), neurons.membrane_in_current and neurons.reset != "none")


def chip_wiring(layer: Node, index: int, role: Role) -> Connection:
    """One of `extra_roles`, with all its weights at 1."""
    resets = role == "reset"
    pattern = OneToOne(layer.shape) if resets else Dense((1,), layer.shape)
    source = index if resets else CONTROL_LINE
    return Connection(source, torch.ones(pattern.weight_shape), pattern, role=role, fixed=True)


def padding_needed(network: Network) -> int:
    """The steps after a sample's last on which spikes are still under way."""
    layers = network.layers
    return max(quiet_steps(layers, INPUT), *(flush_steps(layers, i) for i in range(len(layers))))


def deployed_period(network: Network) -> int:
    return period_for(network.steps, padding_needed(network))
