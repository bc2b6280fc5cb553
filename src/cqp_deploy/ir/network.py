"""A spiking network in floating point: what is trained, imported, pruned and truncated."""

from dataclasses import dataclass, field, replace
from typing import Literal, get_args

import numpy as np
import torch
from pydantic import Field
from torch import Tensor

from cqp_deploy.ir.input_coding import Encoding, InputCoding
from cqp_deploy.support.errors import InputError
from cqp_deploy.support.limits import MAX_LAYERS, MAX_STEPS
from cqp_deploy.support.record import Record

Reset = Literal["zero", "zero-delayed", "subtract", "subtract-immediate", "none"]


@dataclass(frozen=True, eq=False)
class Neurons:
    """Current-based leaky integrate-and-fire neurons. Each tensor has one value a neuron.

        u[t] = synaptic_decay · u[t−1] + input[t]
        v[t] = membrane_decay · v[t−1] + u[t] + drive
        s[t] = v[t] > threshold

    After a spike, by `reset`:

        zero                v starts the next step from 0, as on the chip
        zero-delayed        v is 0 for the whole of the next step
        subtract            the threshold is taken off v on the next step
        subtract-immediate  the threshold is taken off v at once, before the decay
        none                nothing happens

    With `fires` off the layer is a readout: it never spikes, and its output is v.
    """

    synaptic_decay: Tensor
    membrane_decay: Tensor
    threshold: Tensor
    drive: Tensor
    reset: Reset
    fires: bool = True

    @classmethod
    def of(
        cls,
        size: int,
        *,
        membrane_decay: float | Tensor,
        reset: Reset,
        synaptic_decay: float | Tensor = 0.0,
        threshold: float | Tensor = 1.0,
        drive: float | Tensor = 0.0,
        fires: bool = True,
    ) -> "Neurons":
        """`size` neurons, from parameters that are either shared or given for each."""
        synaptic, membrane, thresholds, drives = (
            torch.as_tensor(value, dtype=torch.float32).flatten().expand(size).clone()
            for value in (synaptic_decay, membrane_decay, threshold, drive)
        )
        return cls(synaptic, membrane, thresholds, drives, reset if fires else "none", fires)

    @property
    def parameters(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        return self.synaptic_decay, self.membrane_decay, self.threshold, self.drive

    @property
    def current_based(self) -> bool:
        return bool(self.synaptic_decay.any())

    @property
    def membrane_in_current(self) -> bool:
        """Whether the chip must keep the membrane in u, since it resets v to zero on a spike."""
        return self.fires and self.reset not in ("zero", "zero-delayed") and not self.current_based

    def select(self, index: Tensor) -> "Neurons":
        synaptic, membrane, threshold, drive = (values[index] for values in self.parameters)
        return Neurons(synaptic, membrane, threshold, drive, self.reset, self.fires)


@dataclass(frozen=True, eq=False)
class Layer:
    """input[t] = weight · x[t] + bias + recurrent · s[t−1], into `neurons`.

    Weights are float32, targets × sources. A weight of exactly 0 is a synapse that is not there.
    `chip_scale` is set when the parameters are whole numbers divided by it, as in a netx file;
    quantisation then gives those numbers back.
    """

    name: str
    weight: Tensor
    bias: Tensor
    neurons: Neurons
    recurrent: Tensor | None = None
    chip_scale: float | None = None

    def __post_init__(self) -> None:
        if self.weight.ndim != 2 or 0 in self.weight.shape:
            raise self._error(f"has weights of shape {tuple(self.weight.shape)}, not a matrix")
        vectors = (self.bias, *self.neurons.parameters)
        if any(vector.shape != (self.size,) for vector in vectors):
            raise self._error(f"has {self.size} neurons, but parameters for another number")
        if self.recurrent is not None and self.recurrent.shape != (self.size, self.size):
            raise self._error(f"needs {self.size} × {self.size} recurrent weights")
        if not all(torch.isfinite(values).all() for values in (*self.matrices, *vectors)):
            raise self._error("holds NaN or infinite parameters")
        if any(((decay < 0) | (decay > 1)).any() for decay in self.neurons.parameters[:2]):
            raise self._error("has a decay outside 0..1")
        if self.neurons.fires and (self.neurons.threshold <= 0).any():
            raise self._error("has a threshold that is not above 0")
        if self.recurrent is not None and not self.neurons.fires:
            raise self._error("is recurrent, but never fires")

    @property
    def size(self) -> int:
        return self.weight.shape[0]

    @property
    def matrices(self) -> tuple[Tensor, ...]:
        return (self.weight,) if self.recurrent is None else (self.weight, self.recurrent)

    @property
    def fan_in(self) -> Tensor:
        """The number of synapses into each neuron."""
        return torch.cat(self.matrices, dim=1).count_nonzero(dim=1)

    def _error(self, problem: str) -> InputError:
        return InputError(f"Layer '{self.name}' {problem}.", "Correct it and save the model again.")


class History(Record):
    """Where a network came from, and all that the tool assumed or changed on the way."""

    data: str | None = None
    data_steps: int | None = None
    label_column: str | None = None
    class_names: tuple[str, ...] = ()
    input_names: tuple[str, ...] = Field(default=(), exclude_if=lambda names: not names)
    imported_from: str | None = None
    trained: bool = False
    recipe: Literal["tuned", "paper"] = "tuned"
    notes: tuple[str, ...] = ()

    def noting(self, *notes: str) -> "History":
        return self.model_copy(update={"notes": tuple(dict.fromkeys((*self.notes, *notes)))})


@dataclass(frozen=True, eq=False)
class Network:
    """A chain of layers, run for `steps` steps on each sample.

    The class with the most output spikes wins; for a readout, the largest summed voltage.
    `original` is the network before pruning and truncation: the baseline for energy.
    """

    coding: InputCoding
    steps: int
    layers: tuple[Layer, ...]
    history: History = field(default_factory=History)
    original: "Network | None" = None

    def __post_init__(self) -> None:
        check_coding(self.coding)
        check_chain(
            self.coding,
            self.steps,
            [(layer.name, layer.weight, layer.neurons.fires) for layer in self.layers],
        )

    @property
    def baseline(self) -> "Network":
        return self.original or self

    @property
    def sizes(self) -> tuple[int, ...]:
        return (len(self.coding.kept), *(layer.size for layer in self.layers))

    @property
    def synapses(self) -> int:
        return sum(int(layer.fan_in.sum()) for layer in self.layers)

    @property
    def max_fan_in(self) -> int:
        return max(int(layer.fan_in.max()) for layer in self.layers)

    @property
    def column_sparsity(self) -> float:
        """The share of inputs that no longer enter the network."""
        return (self.coding.features - len(self.coding.kept)) / self.coding.features

    def noting(self, *notes: str) -> "Network":
        return replace(self, history=self.history.noting(*notes))


def check_chain(coding: InputCoding, steps: int, layers: list[tuple[str, Tensor, bool]]) -> None:
    """Check that layers, given as (name, weights, fires), follow on from each other."""
    if not 1 <= steps <= MAX_STEPS:
        raise InputError(f"A network cannot run for {steps} steps.", f"Use 1 to {MAX_STEPS}.")
    if not 1 <= len(layers) <= MAX_LAYERS:
        raise InputError(f"The network has {len(layers)} layers.", f"Use 1 to {MAX_LAYERS}.")
    width = len(coding.kept)
    for position, (name, weights, fires) in enumerate(layers, start=1):
        if weights.shape[1] != width:
            raise InputError(
                f"Layer '{name}' takes {weights.shape[1]} inputs, but gets {width}.",
                "Check the order and the sizes of the layers.",
            )
        if not fires and position < len(layers):
            raise InputError(
                f"Layer '{name}' never fires, so nothing would reach the next layer.",
                "Only the last layer can be a non-spiking readout.",
            )
        width = weights.shape[0]


def check_coding(coding: InputCoding) -> None:
    kept = coding.kept
    sound = (
        coding.encoding in get_args(Encoding)
        and kept.ndim == 1
        and kept.size > 0
        and kept.shape == coding.offset.shape == coding.gain.shape
        and 0 <= kept.min() <= kept.max() < coding.features
        and np.isfinite([coding.offset, coding.gain]).all()
        and (coding.encoding == "direct" or not coding.send_once)
    )
    if not sound:
        raise InputError(
            "The input coding is not consistent, or its scaling is not finite.",
            "Check --encoding and --normalize, or save the model again.",
        )
