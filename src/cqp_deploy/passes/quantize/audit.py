"""What quantisation did to each layer, and how far the integer network is from the float one."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from cqp_deploy.data.dataset import Split
from cqp_deploy.ir.chip import ChipNetwork
from cqp_deploy.ir.network import Network
from cqp_deploy.ir.neurons.running import Sends
from cqp_deploy.ir.numbers import WEIGHT
from cqp_deploy.passes.quantize.calibrate import Formats
from cqp_deploy.passes.quantize.ranges import calibration_samples
from cqp_deploy.passes.quantize.rounding import in_float_units, mantissas, to_chip
from cqp_deploy.simulation.float_model import simulate
from cqp_deploy.simulation.integer_model import run_reference, simulate_chip
from cqp_deploy.simulation.recording import trace_of
from cqp_deploy.simulation.scoring import over_batches, sample_scores
from cqp_deploy.simulation.workload import affordable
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
        meant, chip, form = self.meant, self.chip, self.formats.layers[-1]

        def errors(raw: NDArray[Any]) -> torch.Tensor:
            done = in_float_units(simulate_chip(chip, raw).layers[-1], form, meant.steps)
            ours = trace_of(done, meant.readout, meant.layers[-1])
            return (ours - simulate(meant, raw).output).cumsum(dim=0)

        split = self.split.spread(affordable(meant, _PRECISION_SAMPLES))
        found = torch.cat([*over_batches(errors, split, chip.period, chip.sizes)], dim=1)
        return -(found.double().square().mean()[None] + 1e-30).log2() / 2


def audit(rounding: Rounding) -> Quantization:
    chip, split = rounding.chip, calibration_samples(rounding.meant, rounding.split)

    def counted(raw: NDArray[Any]) -> torch.Tensor:
        recording, overflows = run_reference(chip, raw)
        pairs = zip(overflows, recording.layers, strict=True)
        return torch.tensor(
            [[x.accumulator, x.current, x.voltage, int(done.events.sum())] for x, done in pairs]
        )

    counts = torch.stack([*over_batches(counted, split, chip.period, chip.sizes)]).sum(dim=0)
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
    names = [layer.name for layer in other.layers]

    def compared(raw: NDArray[Any]) -> tuple[torch.Tensor, ...]:
        run = simulate(other, raw) if isinstance(other, Network) else simulate_chip(other, raw)
        answers, sent = run.answers, [x.spikes[: network.steps].numpy() != 0 for x in run.layers]
        del run  # two recordings of a large network are too much
        ours, counts = simulate(network, raw), np.zeros(3, np.int64)
        for layer, done in zip(network.layers, ours.layers, strict=True):
            if layer.name in names:
                one, two = np.broadcast_arrays(
                    done.spikes.numpy() != 0, sent[names.index(layer.name)]
                )
                counts += np.array([one.size, *map(np.count_nonzero, (one & two, one | two))])
        return answers, ours.answers, torch.from_numpy(counts)[None]

    parts = over_batches(
        compared, calibration_samples(network, split), network.steps, network.sizes
    )
    theirs, mine, counts = (torch.cat(side) for side in zip(*parts, strict=True))
    values, both, either = counts.sum(dim=0).tolist()
    return Agreement(
        decisions=float(sample_scores(theirs, mine).mean()),
        values=(values - either + both) / values,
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
