"""What a chip's own rounding would do to a network that is not rounding-proof."""

from dataclasses import replace

from cqp_deploy.data.dataset import Split
from cqp_deploy.ir.chip import ChipNetwork, Rule
from cqp_deploy.simulation.scoring import Scored, answers_of, credit, metrics


class UnderChipRule(Scored):
    """From the integer model. `agreement` is with its answers under Lava's rule."""

    rule: Rule
    agreement: float


def under_chip_rule(chip: ChipNetwork, split: Split, rule: Rule) -> UnderChipRule | None:
    if chip.rounding_proof:
        return None
    in_lava, on_chip = answers_of(chip, split), answers_of(replace(chip, rule=rule), split)
    agreement = float(credit(on_chip, in_lava).mean())
    return UnderChipRule(**metrics(on_chip, split), rule=rule, agreement=agreement)
