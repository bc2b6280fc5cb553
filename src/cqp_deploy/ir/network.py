"""A spiking network in floating point: what is trained, imported, pruned and truncated."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from cqp_deploy.ir.connections import OWN_ROLES, Connection, Node
from cqp_deploy.ir.graph import BaseNetwork
from cqp_deploy.ir.history import Attempt
from cqp_deploy.ir.neurons.base import Listing, Lowering, Neuron
from cqp_deploy.ir.neurons.circuit import Circuit, as_circuit
from cqp_deploy.ir.patterns import per_neuron
from cqp_deploy.support.errors import InputError

_USUAL_SCALE = 1024.0


@dataclass(frozen=True, eq=False)
class Layer(Node):
    """input[t] = bias + what all connections carry, into `neuron`. Weights are float32.

    `bias` has a value for each channel, or for each neuron. `chip_scale` is set when the
    parameters are whole numbers divided by it, as in a netx file; quantisation then gives those
    numbers back. Once channels are removed, `kept` is a mask over those that it had at first. It is
    not stored.
    """

    neuron: Neuron
    bias: Tensor
    chip_scale: float | None = None
    kept: Tensor | None = None

    def __post_init__(self) -> None:
        if fault := next(self._faults(), None):
            raise InputError(
                f"Layer '{self.name}' {fault}.", "Correct it and save the model again."
            )

    def _faults(self) -> Iterator[str]:
        roles = [connection.role for connection in self.incoming]
        if roles[:1] != ["input"] or not set(roles) <= set(OWN_ROLES):
            yield "has no input"
        if len(self.shape) not in (1, 3) or not all(c.is_sound for c in self.incoming):
            yield "has weights or delays of the wrong shape"
        if self.bias.shape not in ((self.channels,), (self.size,)):
            yield f"has {self.size} neurons, but parameters for another number"
        if not all(map(_is_finite, (*(c.weight for c in self.incoming), self.bias))):
            yield "holds NaN or infinite parameters"
        yield from self.neuron.faults(self.shape, self.incoming[0].pattern.source_shape)
        if self.is_recurrent and self.sends == "nothing":
            yield "is recurrent, but never fires"

    @property
    def is_recurrent(self) -> bool:
        return bool(self.with_roles("recurrent"))

    @property
    def only_sums(self) -> bool:
        """Whether it is a readout with no memory and no bias."""
        return self.neuron.only_sums and not self.bias.any()

    @property
    def listing(self) -> Listing:
        return self.neuron.listing(self.size)

    @property
    def neuron_bias(self) -> Tensor:
        return per_neuron(self.bias, self.shape)

    @cached_property
    def circuit(self) -> Circuit | None:
        """The parts and links that the chip will build each neuron from, at a stand-in scale."""
        if not self.neuron.has_loops:
            return None
        lowering = Lowering(self.neuron_bias.detach().cpu(), _USUAL_SCALE, False, None, 0)
        return as_circuit(self.neuron.lower(lowering)[0])

    @property
    def learned(self) -> list[Connection]:
        return [connection for connection in self.incoming if not connection.fixed]

    @property
    def matrix(self) -> Tensor:
        """The learned weights side by side, in a row for each channel. A kernel is unrolled."""
        return self.side_by_side([connection.weight for connection in self.learned])

    def side_by_side(self, values: Sequence[Tensor]) -> Tensor:
        """Lay out one tensor for each learned connection as `matrix` lays out their weights."""
        blocks = [
            block.expand(connection.weight.shape).reshape(self.channels, -1)
            for block, connection in zip(values, self.learned, strict=True)
        ]
        return torch.cat(blocks, dim=1) if blocks else torch.zeros(self.channels, 0)

    def columns(self, connection: Connection) -> slice:
        """Where a learned connection lies in `matrix`."""
        widths = [c.weight.numel() // self.channels for c in self.learned]
        position = self.learned.index(connection)
        return slice(sum(widths[:position]), sum(widths[: position + 1]))

    def with_matrix(self, matrix: Tensor) -> "Layer":
        return self.with_learned(
            lambda c: matrix[:, self.columns(c)].reshape(c.weight.shape).clone()
        )

    def with_learned(self, weight_of: Callable[[Connection], Tensor]) -> "Layer":
        incoming = (c if c.fixed else replace(c, weight=weight_of(c)) for c in self.incoming)
        return replace(self, incoming=tuple(incoming))

    def after_reset(self, spikes: Tensor, voltage: Tensor) -> Tensor:
        return self.neuron.after_reset(spikes, voltage)


def _is_finite(values: Tensor) -> bool:
    """Each changed layer is checked anew. A sum is many times as fast, and only an overflow misleads it."""
    return bool(values.detach().sum().isfinite() or values.isfinite().all())


@dataclass(frozen=True, eq=False)
class Network(BaseNetwork[Layer]):
    """`original` is the network before pruning and truncation: the baseline for energy."""

    original: "Network | None" = None

    def __post_init__(self) -> None:
        super().__post_init__()
        for index, layer in enumerate(self.layers):
            follows_a_layer = index > 0 and layer.incoming[0].source == index - 1
            if layer.neuron.reads_currents and not follows_a_layer:
                raise InputError(
                    f"Layer '{layer.name}' does not follow the layer whose currents it pools.",
                    "Import the model again.",
                )

    @property
    def is_stand_in(self) -> bool:
        """Whether its integers are the network, and these floats only stand for them."""
        return any(layer.neuron.given_scale for layer in self.layers)

    @property
    def baseline(self) -> "Network":
        return self.original or self

    def lasting(self, frames: int | None) -> "Network":
        own = super().lasting(frames)
        if own is self or not self.original:
            return own
        return replace(own, original=self.original.lasting(frames))

    @property
    def synapses(self) -> int:
        return sum(layer.synapses for layer in self.layers)

    @property
    def unpruned(self) -> bool:
        """Whether it has all the learned weights that its original had."""

        def weights(network: Network) -> int:
            return sum(int(c.weight.count_nonzero()) for x in network.layers for c in x.learned)

        return self.original is None or weights(self) >= weights(self.original)

    @property
    def max_fan_in(self) -> int:
        return max(int(layer.fan_in.max()) for layer in self.layers)

    def recording(self, attempts: Sequence[Attempt]) -> "Network":
        return self.remembering(attempts=(*self.history.attempts, *attempts))
