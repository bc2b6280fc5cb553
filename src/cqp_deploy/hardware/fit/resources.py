"""What a run of neurons would take from one core. Placement, checks and reports all ask here."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from cqp_deploy.hardware.profile import SynapseFormat, Target
from cqp_deploy.ir.topology import Wiring

Resource = Literal[
    "neurons",
    "synapse_words",
    "input_axons",
    "output_axons",
    "words_per_axon",
    "memory_words",
    "fan_in",
]
Usage = dict[Resource, int]

_WORDS_A_NEURON = 2
_WEIGHT_WIDTHS = (1, 2, 3, 4, 5, 6, 8)


def core_limits(target: Target) -> Usage:
    return {
        resource: figure.value  # type: ignore[misc]
        for resource, figure in target.core
        if figure and resource != "synapse_fill"
    }


def words_by_axon(
    stored: NDArray[np.int32], neurons: int, weight_bits: int, sparse: bool, form: SynapseFormat
) -> NDArray[np.int64]:
    """Synapse memory for axons that each hold `stored` synapses, on a core of `neurons`."""
    index_bits = max(form.min_index_bits.value, math.ceil(math.log2(neurons)))
    width = next(width for width in _WEIGHT_WIDTHS if width >= weight_bits)
    synapse_bits = width + form.overhead_bits.value + (index_bits if sparse else 0)
    start_bits = index_bits if form.dense_start_index.value and not sparse else 0
    entries = -(-stored // form.entry_size.value)
    bits = entries * (form.entry_header_bits.value + start_bits) + stored * synapse_bits
    # The margin keeps a float that is a hair above a whole word from taking one more.
    words: NDArray[np.int64] = np.ceil(bits / form.word_bits.value - 1e-9).astype(np.int64)
    return words


@dataclass(frozen=True, eq=False)
class Synapses:
    """One projection as it is stored. Running totals make any run of targets cheap to ask about."""

    wiring: Wiring
    sparse: bool
    running: NDArray[np.int32] | None

    @classmethod
    def of(cls, wiring: Wiring, sparse: bool) -> "Synapses":
        if not sparse:
            return cls(wiring, False, None)
        present = wiring.present.numpy()
        running = np.zeros((len(present) + 1, present.shape[1]), dtype=np.int32)
        for row, synapses in enumerate(present):  # many times as fast as cumsum down the columns
            np.add(running[row], synapses, out=running[row + 1])
        return cls(wiring, True, running)

    def stored(self, start: int, stop: int) -> NDArray[np.int32]:
        """For each source, the synapses kept for targets start..stop. Dense keeps its zeros too."""
        if self.running is None:
            return np.full(self.wiring.present.shape[1], stop - start, dtype=np.int32)
        counts: NDArray[np.int32] = self.running[stop] - self.running[start]
        return counts


@dataclass(frozen=True, eq=False)
class Demand:
    """A layer's needs. `routes` is, for each neuron, the number of cores that it sends to."""

    projections: tuple[Synapses, ...]
    fan_in: NDArray[np.int64]
    routes: NDArray[np.int64]
    form: SynapseFormat

    def usage(self, start: int, stop: int) -> Usage:
        neurons = stop - start
        words = np.concatenate(
            [
                words_by_axon(
                    p.stored(start, stop), neurons, p.wiring.weight_bits, p.sparse, self.form
                )
                for p in self.projections
            ]
        )
        synapse_words, axons = int(words.sum()), int(np.count_nonzero(words))
        return {
            "neurons": neurons,
            "synapse_words": synapse_words,
            "input_axons": axons,
            "output_axons": int(self.routes[start:stop].sum()),
            "words_per_axon": int(words.max()),
            "memory_words": synapse_words + axons + _WORDS_A_NEURON * neurons,
            "fan_in": int(self.fan_in[start:stop].max()),
        }
