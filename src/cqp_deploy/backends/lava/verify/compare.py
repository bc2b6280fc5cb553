"""Compare a Lava run with the integer PyTorch model: every value, with no tolerance."""

from dataclasses import dataclass, field

import numpy as np
import torch

from cqp_deploy.backends.lava.verify.lava_run import Array, LavaBatch, LavaRun
from cqp_deploy.data.dataset import Split
from cqp_deploy.ir.chip import ChipNetwork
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
    right: int = 0
    leaked_spikes: int = 0
    overflows: int = 0
    first_mismatch: Mismatch | None = None
    rasters: list[Raster] = field(default_factory=list)


def compare(chip: ChipNetwork, split: Split, run: LavaRun, weights: dict[str, Array]) -> Comparison:
    result = Comparison(np.zeros(len(split), dtype=np.int64))
    size = max(1, chip_batch_size(chip) // run.copies) * run.copies
    for number, batch in enumerate(split.batches(size)):
        start = number * size
        lava = run.batch(start, len(batch))
        before = [torch.from_numpy(spikes).float() for spikes in lava.before]
        ours, overflows = run_reference(chip, batch.inputs, before)
        pairs = _paired_values(ours, lava)
        differing = sum((mine != theirs).sum(axis=(0, 2)) for mine, theirs in pairs)
        result.mismatches[start : start + len(batch)] = differing
        result.values += sum(mine.size for mine, _ in pairs)
        result.synops_torch += _synaptic_operations(chip, ours)
        result.synops_lava += run.synaptic_operations(lava, weights)
        result.overflows += sum(seen.accumulator + seen.current for seen in overflows)
        result.leaked_spikes += sum(
            int(spikes.sum())
            for spikes, layer in zip(lava.before, chip.layers, strict=True)
            if layer.has_feedback
        )
        scores = pairs[-1][1][: chip.steps].sum(axis=0, dtype=np.int64)
        result.right += int(np.sum(scores.argmax(axis=1) == batch.labels))
        wrong = np.flatnonzero(differing)
        if len(wrong) and result.first_mismatch is None:
            result.first_mismatch = _first_mismatch(chip, pairs, int(wrong[0]), start)
            result.rasters = _rasters(chip, ours, lava, int(wrong[0]), start)
        result.rasters = result.rasters or _rasters(chip, ours, lava, 0, start)
    return result


def differing_weights(chip: ChipNetwork, in_lava: dict[str, Array]) -> int:
    ours = {
        f"{index}.{projection.role}": projection.weights.numpy() * 2.0**projection.exponent
        for index, layer in enumerate(chip.layers)
        for projection in layer.projections
    }
    return sum(int(np.sum(ours.get(key, 0) != in_lava.get(key, 0))) for key in ours | in_lava)


def _paired_values(ours: Recording, lava: LavaBatch) -> list[tuple[Array, Array]]:
    pairs = [
        (mine.spikes.numpy(), theirs) for mine, theirs in zip(ours.layers, lava.spikes, strict=True)
    ]
    if lava.voltage is not None:
        last = ours.layers[-1]
        pairs[-1] = (last.voltage.masked_fill(last.spikes > 0, 0).numpy(), lava.voltage)
    return pairs


def _synaptic_operations(chip: ChipNetwork, recording: Recording) -> int:
    return sum(
        int(
            recording.events(index, projection.role).sum(dim=(0, 1)).long()
            @ projection.weights.count_nonzero(dim=0)
        )
        for index, layer in enumerate(chip.layers)
        for projection in layer.projections
    )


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
        for layer, (mine, theirs) in zip(chip.layers, pairs, strict=True)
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
