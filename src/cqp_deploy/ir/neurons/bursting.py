"""Neurons that may fire several times a step, and whose voltage may have a floor."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from cqp_deploy.ir.geometry import Shape
from cqp_deploy.ir.neurons import counting_circuit
from cqp_deploy.ir.neurons.base import (
    UNGUIDED,
    Guide,
    Lowering,
    Neuron,
    Peaks,
    Span,
    Surrogate,
    Wiring,
    with_value,
)
from cqp_deploy.ir.neurons.chip import ChipNeuron
from cqp_deploy.ir.neurons.graded import Relu
from cqp_deploy.ir.neurons.lif import Lif, smooth_step
from cqp_deploy.ir.neurons.running import Activity, NeuronState
from cqp_deploy.support.notes import Note


@dataclass(frozen=True, eq=False)
class Bursting(Lif):
    """As `Lif`, but it sends a count. Without `most` or `floor`, that bound is left out.

    n[t] = v[t] / threshold, rounded down, and at least 0 and at most `most`
    v[t] = v[t] − n[t] · threshold      if `reset` is "soft"
           0 where n[t] > 0             if it is "zero"
           v[t]                         if it is "none"
    v[t] = max(v[t], floor)
    """

    most: int | None = None
    floor: Tensor | None = None
    sends_counts = True

    def rest(self, current: Tensor) -> NeuronState:
        """u and v."""
        return (torch.zeros_like(current),) * 2

    def step(self, state: NeuronState, current: Tensor, guide: Guide = UNGUIDED) -> Activity:
        alpha, beta, threshold, drive = (values.to(current.device) for values in self.parameters)
        u = alpha * state[0] + current
        v = beta * state[1] + u + drive
        level = v / threshold
        count = guide.forced.spikes if guide.forced else level.floor().clamp(0, self.most)
        if level.requires_grad:  # above the threshold, the count follows the voltage
            below = smooth_step(level.clamp(max=1) - 1, guide.surrogate)
            count = with_value(below + level.clamp(1, self.most), count)
        return Activity(count, v, (u, self.after_reset(count.detach(), v)), is_binary=False)

    def after_reset(self, spikes: Tensor, voltage: Tensor) -> Tensor:
        left = voltage
        if self.reset != "none":
            soft = self.reset == "soft"
            left = left - (spikes * self.threshold.to(voltage) if soft else voltage * (spikes > 0))
        return left if self.floor is None else left.maximum(self.floor.to(voltage))

    def kernel_arguments(self, surrogate: Surrogate) -> None:
        return None

    def faults(self, shape: Shape, source_shape: Shape) -> Iterator[str]:
        yield from super().faults(shape, source_shape)
        if self.reset not in ("soft", "zero") and (self.reset, self.most) != ("none", 1):
            yield f"fires several times a step, and so cannot have the reset '{self.reset}'"
        if self.most is not None and self.most < 1:
            yield f"may fire {self.most} times a step"
        floor = self.threshold if self.floor is None else self.floor
        if floor.shape != self.threshold.shape or not floor.isfinite().all():
            yield "lacks a finite floor for the voltage of each neuron"

    def select(self, index: Tensor) -> Lif:
        floor = None if self.floor is None else self.floor[index]
        return self._with_floor(super().select(index), floor)

    def normalised(self) -> Lif:
        floor = None if self.floor is None else self.floor / self.threshold
        return self._with_floor(super().normalised(), floor)

    def _with_floor(self, neurons: Lif, floor: Tensor | None) -> Lif:
        return type(self)(*neurons.parameters, self.reset, self.most, floor)

    def worst_case(self, currents: Span) -> tuple[Peaks, Span]:
        """A step leaves less than a threshold, unless the count has a limit, and at least the floor."""
        u = Span(*(end / (1 - self.synaptic_decay) for end in currents))
        low, high = u.low + self.drive.clamp(max=0), u.high + self.drive.clamp(min=0)
        lowest, highest = (
            (x / (1 - self.membrane_decay)).nan_to_num(0, math.inf, -math.inf) for x in (low, high)
        )
        if self.floor is not None:
            lowest = lowest.maximum(low + self.floor.clamp(max=0))
        if self.most is None:
            highest = highest.minimum(high + self.threshold)
        peaks = Peaks(currents.largest, u.largest, Span(lowest, highest).largest)
        return peaks, Span(0 * highest, (highest / self.threshold).clamp(max=self.most or math.inf))

    @property
    def never_forgets(self) -> bool:
        is_bounded = self.most is None and self.floor is not None and self.synaptic_decay.max() < 1
        return super().never_forgets and not is_bounded

    def nearest(self, layer: str, keep_subtract: bool) -> tuple[Neuron, list[Note]]:
        plain, notes = Lif(*self.parameters, self.reset).nearest(layer, keep_subtract)
        changes = [Note("one_spike_a_step")] if self.most != 1 else []
        changes += [] if self.floor is None else [Note("no_lower_bound")]
        return plain, [Note("bursts_left_out", layer=layer, changes=" and ".join(changes)), *notes]

    def counter(self) -> Neuron | None:
        has_rest = self.floor is None or bool((self.floor <= 0).all())
        if self.reset == "zero" or not has_rest:
            return None
        return Counter(*self.parameters, self.reset, self.most, self.floor)


class Counter(Bursting):
    """The same as a circuit on the chip, which sends each count as a value."""

    sends = "value"

    @property
    def firing_level(self) -> Tensor:
        return self.threshold

    @property
    def has_loops(self) -> bool:
        return True

    @property
    def kept_current(self) -> None:
        return None

    def nearest(self, layer: str, keep_subtract: bool) -> tuple[Neuron, list[Note]]:
        return self, []

    def counter(self) -> None:
        return None

    def relay(self, size: int) -> tuple[Neuron, float]:
        return Relu(), 1.0

    def with_chip_decays(self) -> Neuron:
        synaptic, membrane = counting_circuit.decays(self, self.floor)
        return replace(self, synaptic_decay=synaptic, membrane_decay=membrane)

    def wiring(self, bias: Tensor) -> tuple[Wiring, ...]:
        if self.floor is None or not self.floor.any():
            return ()
        return ("start", "settle") if self.current_based else ("start",)

    def largest_scale(self, peaks: Peaks, bias: Tensor, bias_exponent: int, flush: float) -> float:
        return counting_circuit.largest_scale(peaks, self.most, self.floor)

    def lower(self, lowering: Lowering) -> tuple[ChipNeuron, dict[Wiring, Tensor]]:
        return counting_circuit.lower(self, self.most, self.floor, lowering)


def bursting(neurons: Lif, most: int | None = None, floor: Tensor | None = None) -> Lif:
    """`neurons` with up to `most` spikes a step. `floor` has one value for all, or one for each."""
    if most == 1 and floor is None:
        return neurons
    if floor is not None:
        floor = floor.float().flatten().expand_as(neurons.threshold).clone()
    return Bursting(*neurons.parameters, neurons.reset, most, floor)


def with_bounds(neurons: Neuron, most: int | None, floor: Tensor | None) -> Neuron | None:
    """As `bursting`, for any kind. None if that kind cannot have those bounds."""
    if isinstance(neurons, Lif) and type(neurons) in (Lif, Bursting):
        return bursting(Lif(*neurons.parameters, neurons.reset), most, floor)
    return neurons if most == 1 and floor is None else None
