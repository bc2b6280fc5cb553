"""The scales and exponents under which a float network becomes integers."""

import math
from dataclasses import dataclass

from torch import Tensor

from cqp_deploy.ir.chip import WEIGHT, WEIGHT_EXPONENT, WHOLE_EXPONENT, NumberFormat
from cqp_deploy.ir.connections import INPUT, Connection


@dataclass(frozen=True)
class LayerFormat:
    """`scale` is the weight that stands for 1.0, and so the threshold of a layer that fires.

    The ranges allow a scale up to `limit`. With `exact_bias`, a bias that comes through a synapse
    gets a second one if 8 bits cannot hold it. `lost` is added to it, in units of the scale.
    """

    scale: float
    exponents: tuple[int, ...]  # one for each connection
    limit: float = math.inf
    exact_bias: bool = False
    lost: float = 0.0
    graded: bool = False
    sum_gain: float = 1.0  # a sigma-delta neuron adds up on a finer scale than it sends on


@dataclass(frozen=True)
class Formats:
    """With `netx`, weight exponents are 0 and the bias exponent is 6, as lava-dl fixes them.

    `exponents` are those that the scales were chosen for.
    """

    input_levels: float | None
    layers: tuple[LayerFormat, ...]
    netx: bool
    exponents: NumberFormat = WHOLE_EXPONENT

    def levels_of(self, connection: Connection) -> float:
        """The message that stands for 1.0 on the way into a connection."""
        if connection.source == INPUT:
            return self.input_levels or 1.0
        source = self.layers[connection.source] if connection.role == "input" else None
        return source.scale if source and source.graded else 1.0


def exponent_for(values: Tensor, allowed: NumberFormat = WEIGHT_EXPONENT) -> int:
    """The smallest weight exponent under which none of `values`, already scaled, is clipped."""
    needed = max(float(values.max()) / WEIGHT.high, float(values.min()) / WEIGHT.low, 1e-9)
    return nearest_exponent(allowed, math.ceil(math.log2(needed) - 1e-6))


def nearest_exponent(allowed: NumberFormat, exponent: int) -> int:
    return max(allowed.low, min(allowed.high, exponent))
