"""The neurons of a float network."""

from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor

Reset = Literal["zero", "zero-delayed", "subtract", "subtract-immediate", "soft", "none"]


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
        soft                the threshold is taken off v at once, before the decay
        subtract-immediate  the same, as snnTorch does it: if v is then still above the threshold,
                            that counts as on "subtract"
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

    @classmethod
    def memoryless(cls, size: int) -> "Neurons":
        return cls.of(size, membrane_decay=0.0, reset="zero")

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
