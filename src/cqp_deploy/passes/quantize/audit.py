"""What quantisation did to each layer, and how far the integer network is from the float one."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import torch

from cqp_deploy.data.dataset import Split
from cqp_deploy.ir.chip import ChipNetwork
from cqp_deploy.ir.network import Network
from cqp_deploy.ir.neurons.running import Sends
from cqp_deploy.ir.numbers import WEIGHT
from cqp_deploy.passes.quantize.calibrate import Formats
from cqp_deploy.passes.quantize.ranges import CALIBRATION_SAMPLES
from cqp_deploy.passes.quantize.rounding import in_float_units, mantissas, to_chip
from cqp_deploy.simulation.float_model import simulate
from cqp_deploy.simulation.integer_model import chip_batch_size, run_reference, simulate_chip
from cqp_deploy.simulation.recording import trace_of
from cqp_deploy.simulation.scoring import sample_scores
from cqp_deploy.simulation.workload import batch_size_for
from cqp_deploy.support.notes import Note
from cqp_deploy.support.record import Record

HISTOGRAM_RANGE = (-320, 320)
_HISTOGRAM_BINS = 64
_PRECISION_SAMPLES = 256


class LayerQuantization(Record):
    """`histogram` counts the non-zero mantissas before clipping, over `HISTOGRAM_RANGE`."""

    name: str
    scale: float
    exponent: int
    threshold: int
    du: list[int]
    dv: list[int]
    synapses: int
    sparsity: float
    clipped: int
    zeroed: int
    accumulator_overflows: int
    current_overflows: int
    voltage_saturations: int
    spikes: int
    histogram: list[int]


class Agreement(Record):
    """Between two networks. `spikes` is the share of all spikes that both fire on the same step.

    For a regression, `decisions` is R² of the second one's values against the first one's.
    """

    decisions: float
    values: float
    spikes: float


class Quantization(Record):
    """Overflows, spikes and agreement are counted on `samples` validation samples."""

    input_levels: float | None
    layers: list[LayerQuantization]
    samples: int
    agreement: Agreement
    fine_tuned: bool
    warnings: list[Note]


@dataclass(frozen=True, eq=False)
class Rounding:
    """One way to round `network`. On `split`, the chip should answer as the float network `meant`."""

    network: Network
    formats: Formats
    meant: Network
    split: Split
    fine_tuned: bool = False

    @cached_property
    def chip(self) -> ChipNetwork:
        return to_chip(self.network, self.formats)

    @cached_property
    def same(self) -> Agreement:
        return agreement(self.meant, self.chip, self.split)

    def closeness(self) -> torch.Tensor:
        return torch.tensor([self.same.decisions + self.same.spikes], dtype=torch.float64)

    def precision(self) -> torch.Tensor:
        """How close the output is to `meant`'s, in bits. It shows gains that few decisions would."""
        form, last, steps = self.formats.layers[-1], self.meant.layers[-1], self.meant.steps
        split, errors = self.split.spread(_PRECISION_SAMPLES), []
        for batch in split.batches(chip_batch_size(self.chip)):
            done = in_float_units(simulate_chip(self.chip, batch.inputs).layers[-1], form, steps)
            wanted = simulate(self.meant, batch.inputs).output
            errors.append((trace_of(done, self.meant.readout, last) - wanted).cumsum(dim=0))
        return -(torch.cat(errors, dim=1).double().square().mean()[None] + 1e-30).log2() / 2


def audit(rounding: Rounding) -> Quantization:
    chip, split = rounding.chip, rounding.split.select(slice(CALIBRATION_SAMPLES))
    counts = torch.zeros(len(chip.layers), 4, dtype=torch.int64)
    for batch in split.batches(chip_batch_size(chip)):
        recording, overflows = run_reference(chip, batch.inputs)
        for row, seen, recorded in zip(counts, overflows, recording.layers, strict=True):
            row += torch.tensor(
                [seen.accumulator, seen.current, seen.voltage, int(recorded.events.sum())]
            )
    layers = [_audit_layer(rounding, index, row) for index, row in enumerate(counts.tolist())]
    return Quantization(
        input_levels=chip.input_levels,
        layers=layers,
        samples=len(split),
        agreement=rounding.same,
        fine_tuned=rounding.fine_tuned,
        warnings=[
            warning
            for layer, rounded in zip(layers, chip.layers, strict=True)
            for warning in _warnings(layer, rounded.sends, len(split))
        ],
    )


def agreement(network: Network, other: Network | ChipNetwork, split: Split) -> Agreement:
    """Over the steps that count, and the layers that both have. Either may have relays too."""
    equal = values = both = either = 0
    split = split.select(slice(CALIBRATION_SAMPLES))
    names, answers = [layer.name for layer in other.layers], []
    for batch in split.batches(batch_size_for(network.steps, network.sizes)):
        ours = simulate(network, batch.inputs)
        run = (
            simulate(other, batch.inputs)
            if isinstance(other, Network)
            else simulate_chip(other, batch.inputs)
        )
        answers.append((run.answers, ours.answers))
        for layer, one in zip(network.layers, ours.layers, strict=True):
            if layer.name not in names:
                continue
            fired = one.events + run.layers[names.index(layer.name)].events[: network.steps]
            equal, values = equal + int((fired != 1).sum()), values + fired.numel()
            both, either = both + int((fired == 2).sum()), either + int((fired > 0).sum())
    theirs, mine = (torch.cat(side) for side in zip(*answers, strict=True))
    return Agreement(
        decisions=float(sample_scores(theirs, mine).mean()),
        values=equal / values,
        spikes=both / either if either else 1.0,
    )


def _audit_layer(rounding: Rounding, index: int, counts: list[int]) -> LayerQuantization:
    network, formats = rounding.network, rounding.formats
    rounded, form = rounding.chip.layers[index], formats.layers[index]
    exact = torch.cat([w.flatten() for w in mantissas(network.layers[index], index, formats)])
    present, kept = exact[exact != 0], int(WEIGHT.nearest(exact).count_nonzero())
    half_step = WEIGHT.step / 2
    clipped = (present > WEIGHT.high + half_step) | (present < WEIGHT.low - half_step)
    histogram = present.clamp(*HISTOGRAM_RANGE).histc(_HISTOGRAM_BINS, *HISTOGRAM_RANGE)
    return LayerQuantization(
        name=rounded.name,
        scale=form.scale,
        exponent=form.exponents[0],
        threshold=rounded.threshold,
        du=rounded.registers.du.unique().tolist(),
        dv=rounded.registers.dv.unique().tolist(),
        synapses=rounded.synapses,
        sparsity=1 - kept / exact.numel(),
        clipped=int(clipped.sum()),
        zeroed=len(present) - kept,
        accumulator_overflows=counts[0],
        current_overflows=counts[1],
        voltage_saturations=counts[2],
        spikes=counts[3],
        histogram=histogram.long().tolist(),
    )


def _warnings(layer: LayerQuantization, sends: Sends, samples: int) -> Iterator[Note]:
    if sends != "nothing" and not layer.spikes:
        yield Note("never_fires", layer=layer.name, samples=samples)
    if count := layer.accumulator_overflows + layer.current_overflows:
        yield Note("overflows", layer=layer.name, count=count, samples=samples)
    if layer.zeroed > sum(layer.histogram) - layer.zeroed:
        yield Note("weights_lost", layer=layer.name, count=layer.zeroed)
