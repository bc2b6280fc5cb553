"""How many samples a network runs at once, and how many a stage can afford to look at.

Both follow from the network's size alone, so that every machine gives the same result.
"""

from collections.abc import Sequence

from cqp_deploy.ir.chip import ChipNetwork
from cqp_deploy.ir.geometry import positions
from cqp_deploy.ir.network import Network
from cqp_deploy.support.machine import release_freed_memory, require_memory

_VALUES_A_LAYER = 2**21  # of a batch: they then stay near the processor
_VALUES_A_BATCH = 2**25  # of all its layers
_VALUES_AT_ONCE = 2**26  # of the batches that threads work on side by side
_BYTES_A_VALUE = 16  # a spike, a voltage, and the sums on the way to them
_USUAL_LEAST, _MOST = 8, 512

_LARGE_WORK = 2**29  # multiplications a sample. A network with fewer always gets all samples
_WORK_A_PASS = 2**39
_WORK_A_NEURON = 200  # its step takes as long as so many
_FEWEST_SAMPLES = 8


def batch_size_for(steps: int, widths: Sequence[int]) -> int:
    """As many samples as keep a recording small."""
    least = min(_USUAL_LEAST, max(1, _VALUES_A_BATCH // (steps * sum(widths))))
    return max(least, min(_MOST, _VALUES_A_LAYER // (steps * max(widths))))


def make_room(steps: int, widths: Sequence[int]) -> None:
    """Before a run in which one sample alone is more than a usual batch. It may refuse."""
    if (values := steps * sum(widths)) > _VALUES_A_BATCH:
        release_freed_memory()
        remedy = "Give the network shorter or smaller samples, or use a machine with more memory."
        require_memory(_BYTES_A_VALUE * values, f"One sample of {steps:,} steps", remedy)


def batches_at_once(steps: int, widths: Sequence[int]) -> int:
    return max(1, _VALUES_AT_ONCE // (batch_size_for(steps, widths) * steps * sum(widths)))


def affordable(network: Network | ChipNetwork, most: int, passes: float = 1) -> int:
    """`most` samples; or fewer, if the network is large. They are to be run `passes` times."""
    products = sum(
        c.weight.numel() * (positions(layer.shape) if c.pattern.shares_weights else 1)
        for layer in network.layers
        for c in layer.incoming
    )
    work = network.steps * (products + _WORK_A_NEURON * sum(network.sizes[1:]))
    if work < _LARGE_WORK:
        return most
    return min(most, max(_FEWEST_SAMPLES, int(_WORK_A_PASS / (passes * work))))
