"""The scales of graded layers. Each is a power of two, so that wiring between them is exact."""

import math
from collections.abc import Sequence

from cqp_deploy.ir.connections import Connection
from cqp_deploy.ir.graph import outgoing
from cqp_deploy.ir.network import Layer
from cqp_deploy.ir.neurons.base import Peaks
from cqp_deploy.ir.numbers import WEIGHT, WEIGHT_EXPONENT

_AMPLE_LEVELS = 2048  # Lava rounds each sum down, so values need more levels than weights do
_LARGEST_INTO_A_KERNEL = 2**14  # half of a 16-bit message


def with_room_for_readers(
    layers: Sequence[Layer], limits: Sequence[float], peaks: Sequence[Peaks]
) -> list[float]:
    """The larger a layer's values, the smaller the weights that read them. So work from the last."""
    found = list(limits)
    for index, layer in reversed(list(enumerate(layers))):
        if layer.sends == "value":
            peak = max(peaks[index].positive_voltage, 1e-3)
            caps = (_cap(c, found[target], peak) for target, c in outgoing(layers, index))
            found[index] = power_of_two_below(min([found[index], *caps]))
    return found


def power_of_two_below(value: float) -> float:
    return 2.0 ** math.floor(math.log2(value) + 1e-9)


def _cap(reader: Connection, limit: float, peak: float) -> float:
    weight = float(reader.weight.abs().max()) or 1.0
    # The source's scale, times the largest mantissa that this leaves the reader.
    room = limit * weight * (1 if reader.shared else 2**-WEIGHT_EXPONENT.low)
    if reader.fixed and math.log2(weight).is_integer():
        cap = room / WEIGHT.step
    else:  # where both cannot have enough bits, they share the loss
        cap = max(room / WEIGHT.high, math.sqrt(room / WEIGHT.high * _AMPLE_LEVELS / peak))
    return min(cap, _LARGEST_INTO_A_KERNEL / peak) if reader.shared else cap
