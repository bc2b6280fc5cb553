"""The remedy for a loss. A flag is advised only after a trial has shown that it mends the loss."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace

from torch import Tensor

from cqp_deploy.explaining.costs import Cost, Yardstick
from cqp_deploy.ir.chip import ChipNetwork
from cqp_deploy.ir.network import Network
from cqp_deploy.passes.care import Care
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
    may_grow: bool
    tried: dict[Care, Tensor | None] = field(default_factory=dict)

    def remedy(self, cost: Cost, chip: ChipNetwork) -> Note:
        """`chip` has the loss that is to be mended."""
        if cost.remedy:
            return cost.remedy
        now, exact = self.bench.care, self.yardstick.answers(self.network)
        rounded = self.yardstick.answers(chip)
        for care in _candidates(cost, now):
            if care != now and (answers := self._answers(care)) is not None:
                before, after = (self.yardstick.between(exact, x)[1] for x in (rounded, answers))
                if before - after >= _MENDED_SHARE * min(before, cost.changed) > 0:
                    return Note(
                        "export_with", flags=care.flags_beyond(now), before=before, after=after
                    )
        return _without_a_flag(cost, self.network)

    def _answers(self, care: Care) -> Tensor | None:
        """None if the network would no longer fit, or could not be written."""
        if care not in self.tried:
            chip = first_rounding(self.network, replace(self.bench, care=care), self.may_grow).chip
            is_usable = self.fits(chip) and all(layer.is_fed for layer in chip.layers)
            self.tried[care] = answers_of(chip, self.yardstick.split) if is_usable else None
        return self.tried[care]


def _candidates(cost: Cost, care: Care) -> Iterator[Care]:
    """The cheapest first."""
    if cost.cause == "overflow":
        needed = 2.0 ** math.ceil(math.log2(care.headroom * max(1.0, cost.excess)))
        for headroom in (2 * needed, 8 * needed):
            yield replace(care, headroom=headroom)
            yield replace(care, headroom=headroom).keeping("weights")
    elif cost.cause != "decays":  # no flag gives a decay more bits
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
