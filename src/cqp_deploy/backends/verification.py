"""What a back end reports when it has run a bundle beside the integer model."""

from typing import Literal

from cqp_deploy.review.comparison import Concern
from cqp_deploy.review.rounding import Drift, UnderChipRule
from cqp_deploy.simulation.scoring import Scored
from cqp_deploy.support.record import Record, Result


class Mismatch(Record):
    """Samples, neurons and steps count from 0. A readout's values are voltages.

    `lava` is the value of whichever program ran. Only a score of the C program has a fraction.
    """

    sample: int
    layer: str
    neuron: int
    step: int
    torch: int | float
    lava: int | float


class Raster(Record):
    """One layer on one sample, as (step, neuron) pairs, cut to a size that can be drawn."""

    layer: str
    sample: int
    steps: int
    neurons: int
    torch: list[tuple[int, int]]
    lava: list[tuple[int, int]]


class Checked(Record):
    """So many samples ran in one form of the graph, whose layers were divided into `groups`."""

    graph: Literal["deployed", "unrolled"]
    samples: int
    groups: int


class Verification(Scored, Result):
    """Counts are totals over `samples`. The scores are from what was recorded where it `ran_in`.

    `leaked_spikes` crossed from one sample into the next through feedback or a delay, in both
    models alike. A leak through a delay does not pass. `chip_rule` is set where the bundle is not
    `rounding_proof`. C counts no synaptic operations.
    """

    passed: bool
    backend: str
    ran_in: str = "Lava"
    samples: int
    values_compared: int
    mismatches: int
    synops_torch: int | None
    synops_lava: int | None
    first_mismatch: Mismatch | None
    single_graph_samples: int
    weights_differing: int
    changed_files: list[str]
    overflows: int
    leaked_spikes: int
    checked: tuple[Checked, ...] = ()
    miswired_layers: tuple[str, ...] = ()
    rounding_proof: bool | None = None  # a report of format 1 does not say
    chip_rule: UnderChipRule | None = None
    drift: Drift | None = None
    confusion: list[list[int]] | None = None
    notes: tuple[str, ...] = ()
    warnings: tuple[Concern, ...] = ()

    @property
    def is_exact(self) -> bool:
        """Whether the program equals PyTorch, even if the answers are not the original's."""
        if not any(warning.fails for warning in self.warnings):
            return self.passed
        faults = self.mismatches or self.weights_differing or self.changed_files
        return not (faults or self.miswired_layers) and self.synops_torch == self.synops_lava
