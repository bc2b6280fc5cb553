"""Compare a Lava run with the integer PyTorch model: every value, with no tolerance."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import torch

from cqp_deploy.backends.lava.verify.lava_run import Array, LavaBatch, LavaRun
from cqp_deploy.data.dataset import Split
from cqp_deploy.hardware.costs.counting import effective_operations
from cqp_deploy.ir.chip import ChipNetwork
from cqp_deploy.ir.graph import outgoing, quiet_steps
from cqp_deploy.simulation.integer_model import chip_batch_size, run_reference
from cqp_deploy.simulation.recording import Recording
from cqp_deploy.support.record import Record

_RASTER_STEPS, _RASTER_NEURONS = 256, 512


class Mismatch(Record):
    """Samples, neurons and steps count from 0. A readout's values are voltages."""

    sample: int
    layer: str
    neuron: int
    step: int
    torch: int
    lava: int


class Raster(Record):
    """One layer on one sample, as (step, neuron) pairs, cut to a size that can be drawn."""

    layer: str
    sample: int
    steps: int
    neurons: int
    torch: list[tuple[int, int]]
    lava: list[tuple[int, int]]


@dataclass
class Comparison:
    mismatches: Array
    values: int = 0
    synops_torch: int = 0
    synops_lava: int = 0
    answers: list[torch.Tensor] = field(default_factory=list)
    leaked_spikes: int = 0
    leaked_through_delays: int = 0
    overflows: int = 0
    first_mismatch: Mismatch | None = None
    rasters: list[Raster] = field(default_factory=list)


def compare(
    chip: ChipNetwork, split: Split, runs: Sequence[LavaRun], fan_out: list[dict[str, Array]]
) -> Comparison:
    """`runs` cover the samples, in order."""
    result = Comparison(np.zeros(len(split), dtype=np.int64))
    size = max(1, chip_batch_size(chip) // runs[0].copies) * runs[0].copies
    for run, start in ((each, first) for each in runs for first in each.samples[::size]):
        batch = split.select(slice(start, min(start + size, run.samples.stop)))
        lava = run.batch(start - run.samples.start, len(batch))
        before = [torch.from_numpy(spikes).float() for spikes in lava.before]
        ours, overflows = run_reference(chip, batch.inputs, before)
        pairs = _paired_values(chip, ours, lava)
        differing = sum((mine != theirs).sum(axis=(0, 2)) for mine, theirs in pairs)
        result.mismatches[start : start + len(batch)] = differing
        result.values += sum(mine.size for mine, _ in pairs)
        result.synops_torch += sum(
            effective_operations(ours, index, connection)
            for index, layer in enumerate(chip.layers)
            for connection in layer.incoming
        )
        result.synops_lava += run.synaptic_operations(lava, fan_out)
        result.overflows += sum(seen.accumulator + seen.current for seen in overflows)
        for index, spikes in enumerate(lava.before):
            leaked = int(np.count_nonzero(spikes)) if quiet_steps(chip.layers, index) else 0
            result.leaked_spikes += leaked
            if any(c.delay.longest for _, c in outgoing(chip.layers, index)):
                result.leaked_through_delays += leaked
        trace = torch.from_numpy(pairs[-1][1][: chip.steps])
        trace = trace if chip.readout.reads_voltage else trace.float()
        result.answers.append(chip.readout.answers(chip.readout.scores(trace)))
        wrong = np.flatnonzero(differing)
        if len(wrong) and result.first_mismatch is None:
            result.first_mismatch = _first_mismatch(chip, pairs, int(wrong[0]), start)
            result.rasters = _rasters(chip, ours, lava, int(wrong[0]), start)
        result.rasters = result.rasters or _rasters(chip, ours, lava, 0, start)
    return result


def compare_synapses(chip: ChipNetwork, run: LavaRun) -> tuple[int, list[dict[str, Array]]]:
    """How many of Lava's synapses differ from ours, and how many leave each source in Lava."""
    differing, fan_out = 0, []
    for index, layer in enumerate(chip.layers):
        counts = {}
        for key, connection in zip(layer.keys, layer.incoming, strict=True):
            ours = connection.pattern.synapses(connection.weight * 2.0**connection.exponent)
            theirs = run.synapses(index, key, ours.shape)
            differing += int((ours != theirs).nnz)
            counts[key] = theirs.getnnz(axis=0)
        fan_out.append(counts)
    return differing, fan_out


def _paired_values(
    chip: ChipNetwork, ours: Recording, lava: LavaBatch
) -> list[tuple[Array, Array]]:
    """One pair for each layer. If the last both fires and is read by voltage, it has two."""
    pairs = [
        (mine.spikes.numpy(), theirs) for mine, theirs in zip(ours.layers, lava.spikes, strict=True)
    ]
    if lava.voltage is None:
        return pairs
    last = ours.layers[-1]
    if not chip.layers[-1].fires:
        return [*pairs[:-1], (last.voltage.masked_fill(last.spikes > 0, 0).numpy(), lava.voltage)]
    return [*pairs, (ours.trace.numpy(), lava.voltage)]


def _first_mismatch(
    chip: ChipNetwork, pairs: list[tuple[Array, Array]], sample: int, start: int
) -> Mismatch:
    """The earliest layer, since a fault there explains those after it; then the earliest step."""
    return next(
        Mismatch(
            sample=start + sample,
            layer=layer.name,
            neuron=neuron,
            step=step,
            torch=int(mine[step, sample, neuron]),
            lava=int(theirs[step, sample, neuron]),
        )
        for layer, (mine, theirs) in zip((*chip.layers, chip.layers[-1]), pairs, strict=False)
        for step, neuron in np.argwhere(mine[:, sample] != theirs[:, sample])[:1].tolist()
    )


def _rasters(
    chip: ChipNetwork, ours: Recording, lava: LavaBatch, sample: int, start: int
) -> list[Raster]:
    def events(spikes: Array) -> list[tuple[int, int]]:
        shown = spikes[:_RASTER_STEPS, sample, :_RASTER_NEURONS]
        return [(step, neuron) for step, neuron in np.argwhere(shown).tolist()]

    return [
        Raster(
            layer=layer.name,
            sample=start + sample,
            steps=min(chip.period, _RASTER_STEPS),
            neurons=min(layer.size, _RASTER_NEURONS),
            torch=events(mine.spikes.numpy()),
            lava=events(theirs),
        )
        for layer, mine, theirs in zip(chip.layers, ours.layers, lava.spikes, strict=True)
        if layer.fires
    ]
