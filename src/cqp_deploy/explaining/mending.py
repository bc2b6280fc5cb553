"""The remedy for a loss. A flag is advised only after a trial has shown that it mends the loss."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from itertools import product

from torch import Tensor

from cqp_deploy.explaining.costs import Cost, Yardstick
from cqp_deploy.ir.chip import ChipNetwork
from cqp_deploy.ir.network import Network
from cqp_deploy.ir.numbers import HEADROOM
from cqp_deploy.ir.topology import Dialect
from cqp_deploy.passes.care import MOST_HEADROOM, Care
from cqp_deploy.passes.quantize.quantize import first_rounding
from cqp_deploy.passes.remedies import Workbench
from cqp_deploy.simulation.scoring import answers_of
from cqp_deploy.support.notes import Note

_MENDED_SHARE = 0.5


@dataclass(frozen=True, eq=False)
class Mender:
    """`network` is the float network that was rounded. No labels are used."""

    network: Network
    bench: Workbench
    yardstick: Yardstick
    fits: Callable[[ChipNetwork], bool]
    adds_synapses: bool
    tried: dict[tuple[Care, bool], Tensor | None] = field(default_factory=dict)

    def remedy(self, cost: Cost, chip: ChipNetwork) -> Note:
        """`chip` has the loss that is to be mended."""
        if cost.remedy:
            return cost.remedy
        now, yardstick = self.bench.care, self.yardstick
        exact = yardstick.answers(self.network)
        before = yardstick.between(exact, yardstick.answers(chip))[1]
        formats = (False,) if self.adds_synapses else (False, True)
        for in_lava, care in product(formats, _candidates(cost, now)):
            flags = " ".join(filter(None, ("--format lava" * in_lava, care.flags_beyond(now))))
            if flags and (answers := self._answers(care, in_lava)) is not None:
                after = yardstick.between(exact, answers)[1]
                if before - after >= _MENDED_SHARE * min(before, cost.changed) > 0:
                    has_values = self.network.readout.regression
                    return Note(
                        "export_values_with" if has_values else "export_with",
                        flags=flags,
                        before=before,
                        after=after,
                    )
        return _without_a_flag(cost, self.network)

    def _answers(self, care: Care, in_lava: bool) -> Tensor | None:
        """None if the network would no longer fit. `in_lava` lifts the limits of another format."""
        if (care, in_lava) not in self.tried:
            bench = replace(
                self.bench, care=care, dialect=Dialect() if in_lava else self.bench.dialect
            )
            chip = first_rounding(self.network, bench, may_grow=self.adds_synapses or in_lava).chip
            is_usable = self.fits(chip) and all(layer.is_fed for layer in chip.layers)
            self.tried[care, in_lava] = (
                answers_of(chip, self.yardstick.split) if is_usable else None
            )
        return self.tried[care, in_lava]


def _candidates(cost: Cost, care: Care) -> Iterator[Care]:
    """The cheapest first."""
    if cost.cause == "overflow":
        needed = 2.0 ** math.ceil(math.log2(care.headroom * max(1.0, cost.excess)))
        for headroom in (h for h in (2 * needed, 8 * needed) if h <= MOST_HEADROOM):
            yield replace(care, headroom=headroom)
            yield replace(care, headroom=headroom).keeping("weights")
    elif cost.cause != "decays":  # no flag gives a decay more bits
        yield replace(care, headroom=min(care.headroom, HEADROOM))
        yield care.keeping("input" if cost.cause == "input levels" else "weights")
        yield care.keeping("input", "weights")


def _without_a_flag(cost: Cost, network: Network) -> Note:
    if cost.cause == "input levels":
        return Note("file_rounds_input" if network.layers[0].chip_scale else "limit_the_input")
    if cost.cause == "overflow":
        return Note("calibrate_on_stronger_data")
    if cost.cause == "decays":
        return Note("use_longer_time_step")
    return Note("narrow_the_thresholds" if cost.cause == "thresholds" else "narrow_the_weights")
