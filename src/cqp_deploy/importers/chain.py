"""Gather another tool's operations, in order, into our layers."""

from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from cqp_deploy.ir.input_coding import Encoding
from cqp_deploy.ir.network import Layer, Neurons
from cqp_deploy.support.errors import InputError
from cqp_deploy.support.limits import check_shape


@dataclass(frozen=True, eq=False)
class Imported:
    """Layers, the assumptions made for them, and whatever the source says about its input."""

    layers: tuple[Layer, ...]
    notes: list[str] = field(default_factory=list)
    steps: int | None = None
    encoding: Encoding | None = None
    scaling: tuple[Tensor, Tensor] | None = None  # offset and gain
    takes_spikes: bool = False


def unsupported(parts: dict[str, str]) -> InputError:
    """`parts` maps each name to its kind."""
    listed = ", ".join(f"'{name}' ({kind})" for name, kind in list(parts.items())[:20])
    return InputError(
        f"The model has parts that are not supported: {listed}.",
        "Use a chain of fully connected layers and LIF neurons: no convolutions, pooling or delays.",
    )


def per_neuron(values: Tensor, size: int, name: str) -> Tensor:
    if values.numel() not in (1, size):
        raise InputError(
            f"'{name}' has {values.numel()} values, but {size} neurons arrive there.",
            "Check the order and the sizes of the layers.",
        )
    return values.detach().cpu().double().flatten().expand(size)


class Chain:
    """Linear operations are multiplied together until neurons end a layer."""

    _name: str | None
    _weight: Tensor  # a vector stands for a diagonal
    _bias: Tensor

    def __init__(self, inputs: int) -> None:
        self.width = inputs
        self.notes: list[str] = []
        self._layers: list[Layer] = []
        self._start_layer()

    def linear(self, name: str, weight: Tensor, bias: Tensor | None) -> None:
        if weight.ndim != 2 or weight.shape[1] != self.width:
            raise InputError(
                f"Layer '{name}' has weights of shape {tuple(weight.shape)}, but gets {self.width} inputs.",
                "Check the order and the sizes of the layers.",
            )
        weight = weight.detach().cpu().double()
        self._weight = weight * self._weight if self._weight.ndim == 1 else weight @ self._weight
        self._bias, self._name, self.width = weight @ self._bias, name, len(weight)
        if bias is not None:
            self._bias = self._bias + per_neuron(bias, self.width, name)

    def scale(self, name: str, gain: Tensor, shift: Tensor | None = None) -> None:
        gain = per_neuron(gain, self.width, name)
        self._weight = self._weight * (gain if self._weight.ndim == 1 else gain[:, None])
        self._bias = self._bias * gain + (
            0 if shift is None else per_neuron(shift, self.width, name)
        )

    def batch_norm(self, name: str, statistics: dict[str, Tensor], epsilon: float) -> None:
        mean, variance = statistics["running_mean"].double(), statistics["running_var"].double()
        gain = statistics.get("weight", torch.ones(1)) / (variance + epsilon).sqrt()
        self.scale(name, gain, statistics.get("bias", torch.zeros(1)) - mean * gain)

    def neurons(
        self,
        name: str,
        neurons: Neurons,
        recurrent: Tensor | None = None,
        recurrent_bias: Tensor | None = None,
    ) -> None:
        if self._weight.ndim == 1:
            check_shape((self.width, self.width), f"The direct connection into '{name}'")
            self._weight = torch.diag(self._weight)
        if recurrent_bias is not None:
            self._bias = self._bias + per_neuron(recurrent_bias, self.width, name)
        feedback = None if recurrent is None else recurrent.detach().cpu().float().clone()
        self._layers.append(
            Layer(self._name or name, self._weight.float(), self._bias.float(), neurons, feedback)
        )
        self._start_layer()

    def finish(self) -> tuple[Layer, ...]:
        if not self._layers:
            last = f": it ends with '{self._name}'" if self._name else ""
            raise InputError(f"The model has no neurons{last}.", "Import a spiking network.")
        if self._name is not None:
            self.notes.append(
                f"'{self._name}' has no neurons after it, so it is a non-spiking readout."
            )
            self.neurons("", Neurons.of(self.width, membrane_decay=0.0, reset="none", fires=False))
        elif (self._weight != self._weight[0]).any() or self._weight[0] <= 0 or self._bias.any():
            raise unsupported({f"after {self._layers[-1].name}": "a scaling of the output"})
        names = [layer.name for layer in self._layers]
        return tuple(
            replace(layer, name=f"{layer.name}#{index + 1}")
            if names.count(layer.name) > 1
            else layer
            for index, layer in enumerate(self._layers)
        )

    def _start_layer(self) -> None:
        self._name = None
        self._weight = torch.ones(self.width, dtype=torch.float64)
        self._bias = torch.zeros(self.width, dtype=torch.float64)
