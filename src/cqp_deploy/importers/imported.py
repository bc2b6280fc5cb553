"""What every importer returns, and how it refuses."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from torch import Tensor

from cqp_deploy.ir.input_coding import Encoding
from cqp_deploy.ir.network import Layer
from cqp_deploy.ir.readout import Readout
from cqp_deploy.support.errors import InputError

if TYPE_CHECKING:
    from cqp_deploy.importers.live.original import Original

LIVE_MODULE = (
    "Give the class that builds it, as in `cqp-deploy run MODEL --module my_model.py:Net`, "
    "or pass the live module in Python."
)

ShapeOfData = Callable[[int | None], tuple[int, ...] | None]
"""Gives the shape of a sample, if there is data. It takes the steps that a model records."""


@dataclass(frozen=True, eq=False)
class Imported:
    """Layers, the assumptions made for them, and whatever the source says about its input.

    The first layer takes (x[order] − offset) · gain. `nearest_forms` says how its neurons differ
    from the source's. Of several versions of one file, each has a `title`.
    """

    layers: tuple[Layer, ...]
    notes: list[str] = field(default_factory=list)
    steps: int | None = None
    encoding: Encoding | None = None
    scaling: tuple[Tensor, Tensor] | None = None  # offset and gain
    takes_spikes: bool = False
    order: Tensor | None = None
    readout: Readout | None = None
    nearest_forms: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)
    untried: list[str] = field(default_factory=list)  # doubts that a trial on labels would settle
    title: str = ""
    delta_threshold: int | None = None
    built_dense: bool = False  # its own tool builds Dense connections for it
    is_module: bool = False
    original: "Original | None" = None


def unsupported(parts: dict[str, str], remedy: str | None = None) -> InputError:
    """`parts` maps each name to its kind."""
    listed = ", ".join(f"'{name}' ({kind})" for name, kind in list(parts.items())[:20])
    return InputError(
        f"The model has parts that are not supported: {listed}.",
        remedy
        or "Use linear layers, convolutions, batch norm, pooling, sums, delays and LIF neurons.",
    )
