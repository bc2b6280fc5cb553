"""Compare a Lava run with the integer PyTorch model: every value, with no tolerance."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch

from cqp_deploy.backends.lava.verify.lava_run import Array, LavaBatch, LavaRun
from cqp_deploy.backends.verification import Mismatch, Raster
from cqp_deploy.hardware.costs.counting import effective_operations
from cqp_deploy.ir.chip import ChipNetwork
from cqp_deploy.ir.connections import INPUT
from cqp_deploy.ir.graph import outgoing, quiet_steps
from cqp_deploy.simulation.integer_model import chip_batch_size, run_reference
from cqp_deploy.simulation.recording import Recording
from cqp_deploy.support.progress import track
from cqp_deploy.support.threads import in_order

_RASTER_STEPS, _RASTER_NEURONS = 256, 512


@dataclass
class Comparison:
    """`mismatches` and `answers` have an entry for each sample. `fired` counts Lava's spikes."""

    mismatches: Array
    answers: torch.Tensor
    values: int
    synops_torch: int
    fired: dict[int, Array]
    leaked_spikes: int
    leaked_through_delays: int
    overflows: int
    first_mismatch: Mismatch | None
    rasters: list[Raster]


def compare(
    chip: ChipNetwork, inputs_of: Callable[[range], Array], runs: Sequence[LavaRun]
) -> list[Comparison]:
    """One for each run."""
    batches = [
        (run, run.samples[start : start + size])
        for run in runs
        for size in [max(1, chip_batch_size(chip) // run.copies) * run.copies]
        for start in range(0, len(run.samples), size)
    ]
    compared = in_order(lambda x: (x[0], _compare_batch(chip, inputs_of(x[1]), *x)), batches)
    found: dict[LavaRun, Comparison] = {}
    for run, batch in track(compared, "Comparing with PyTorch", len(batches)):
        found[run] = joined(found[run], batch) if run in found else batch
    return list(found.values())


def _compare_batch(chip: ChipNetwork, inputs: Array, run: LavaRun, samples: range) -> Comparison:
    lava = run.batch(samples.start - run.samples.start, len(samples))
    before = [torch.from_numpy(spikes).float() for spikes in lava.before]
    ours, overflows = run_reference(chip, inputs, before)
    chip, ours = chip.wired, ours.wired
    pairs = _paired_values(chip, ours, lava)
    differing = np.sum([np.count_nonzero(a != b, axis=(0, 2)) for a, b in pairs], axis=0)
    wrong = np.flatnonzero(differing)
    shown = int(wrong[0]) if len(wrong) else 0
    leaked = {
        index: int(np.count_nonzero(spikes))
        for index, spikes in enumerate(lava.before)
        if quiet_steps(chip.layers, index) and not chip.stream
    }
    may_be_shown = len(wrong) or not samples.start
    trace = torch.from_numpy(pairs[-1][1][: chip.steps])
    trace = trace if chip.readout.reads_voltage else trace.float()
    return Comparison(
        mismatches=differing,
        answers=chip.readout.answers(chip.readout.scores(trace)),
        values=sum(mine.size for mine, _ in pairs),
        synops_torch=sum(
            effective_operations(ours, index, connection)
            for index, layer in enumerate(chip.layers)
            for connection in layer.incoming
        ),
        fired={
            source: np.count_nonzero(spikes, axis=(0, 1))
            for source, spikes in enumerate((lava.sent, *lava.spikes), start=INPUT)
        },
        leaked_spikes=sum(leaked.values()),
        leaked_through_delays=sum(
            count
            for index, count in leaked.items()
            if any(connection.delay.longest for _, connection in outgoing(chip.layers, index))
        ),
        overflows=sum(x.accumulator + x.current + x.voltage * chip.stream for x in overflows),
        first_mismatch=_first_mismatch(chip, pairs, shown, samples.start) if len(wrong) else None,
        rasters=_rasters(chip, ours, lava, shown, samples.start) if may_be_shown else [],
    )


def joined(earlier: Comparison, later: Comparison) -> Comparison:
    """The rasters show the first sample that differs, or else the very first."""
    shown = later if later.first_mismatch and not earlier.first_mismatch else earlier
    return Comparison(
        mismatches=np.concatenate([earlier.mismatches, later.mismatches]),
        answers=torch.cat([earlier.answers, later.answers]),
        values=earlier.values + later.values,
        synops_torch=earlier.synops_torch + later.synops_torch,
        fired={source: count + later.fired[source] for source, count in earlier.fired.items()},
        leaked_spikes=earlier.leaked_spikes + later.leaked_spikes,
        leaked_through_delays=earlier.leaked_through_delays + later.leaked_through_delays,
        overflows=earlier.overflows + later.overflows,
        first_mismatch=shown.first_mismatch,
        rasters=shown.rasters,
    )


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
    if chip.layers[-1].sends == "nothing":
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
        for index, (layer, mine, theirs) in enumerate(
            zip(chip.layers, ours.layers, lava.spikes, strict=True)
        )
        if layer.sends != "nothing" and layer.lead in (None, index)
    ]
