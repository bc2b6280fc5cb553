"""The scales and exponents under which a float network becomes integers."""

import math
from dataclasses import dataclass

from torch import Tensor

from cqp_deploy.ir.connections import INPUT, Connection
from cqp_deploy.ir.numbers import WEIGHT, WEIGHT_EXPONENT, WHOLE_EXPONENT, NumberFormat
from cqp_deploy.ir.topology import Dialect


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
    levels: float = 1.0  # the message that stands for 1.0 in what it sends


@dataclass(frozen=True)
class Formats:
    """`exponents` are those that the scales were chosen for."""

    input_levels: float | None
    layers: tuple[LayerFormat, ...]
    dialect: Dialect
    exponents: NumberFormat = WHOLE_EXPONENT

    def levels_of(self, connection: Connection) -> float:
        """The message that stands for 1.0 on the way into a connection."""
        if connection.source == INPUT:
            return self.input_levels or 1.0
        return self.layers[connection.source].levels if connection.role == "input" else 1.0


def exponent_for(values: Tensor, allowed: NumberFormat = WEIGHT_EXPONENT) -> int:
    """The smallest weight exponent under which none of `values`, already scaled, is clipped."""
    needed = max(float(values.max()) / WEIGHT.high, float(values.min()) / WEIGHT.low, 1e-9)
    return nearest_exponent(allowed, math.ceil(math.log2(needed) - 1e-6))


def nearest_exponent(allowed: NumberFormat, exponent: int) -> int:
    return max(allowed.low, min(allowed.high, exponent))
