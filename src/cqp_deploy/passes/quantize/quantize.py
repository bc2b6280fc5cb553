"""Quantise, and win back what that loses by tuning through the chip's own arithmetic."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from cqp_deploy.ir.chip import ChipNetwork
from cqp_deploy.ir.network import Layer, Network
from cqp_deploy.ir.neurons.running import Activity
from cqp_deploy.ir.numbers import HEADROOM
from cqp_deploy.ir.pooling_layers import scales_values
from cqp_deploy.passes.care import Care
from cqp_deploy.passes.quantize.audit import Quantization, Rounding, audit
from cqp_deploy.passes.quantize.bounds import unbounded_layers
from cqp_deploy.passes.quantize.calibrate import Formats, calibrate
from cqp_deploy.passes.quantize.compensate import Compensation
from cqp_deploy.passes.quantize.ranges import CALIBRATION_SAMPLES
from cqp_deploy.passes.quantize.refine import refined
from cqp_deploy.passes.quantize.rounding import in_float_units, to_chip, with_rounded_weights
from cqp_deploy.passes.quantize.sharing import with_bits_shared
from cqp_deploy.passes.remedies import Bar, Trial, Workbench
from cqp_deploy.simulation.integer_model import run, run_chip
from cqp_deploy.simulation.scoring import answers_of, weighted_score, weighted_scores
from cqp_deploy.simulation.workload import affordable
from cqp_deploy.support.errors import CheckError
from cqp_deploy.support.notes import Note
from cqp_deploy.training.chunks import Carried
from cqp_deploy.training.schedule import Schedule

_TOLERATED_LOSS, _LOSS_WORTH_FRACTIONS, _LOSS_WORTH_SYNAPSES = 0.0005, 0.005, 0.01
_SAMPLES_OF_CHANCE = 2.5  # so many may flip either way under any rounding
_FAITHFUL_DECISIONS, _FAITHFUL_SPIKES, _POOR_DECISIONS = 0.95, 0.7, 0.9
_NEARLY_ALL_DECISIONS = 0.99
_CLEAR_GAIN = Bar(0.02)
_CLEARLY_CLOSER, _NO_FURTHER = Bar(0.25), Bar(-0.05)  # in bits of the output
_WITHIN_CHANCE = Bar(-_TOLERATED_LOSS, errors=-2)
_FEW_SAMPLES = 32
_SCHEDULE = Schedule(2, 2e-4, weight_decay=0.0, dropout=0.0, wakes_layers=False, adopts=False)
_ON_OUTPUTS = replace(
    _SCHEDULE, epochs=1, batch_size=16, min_batches=100, epoch_samples=3200, paced_by="weights"
)

_Fits = Callable[[ChipNetwork], bool] | None


@dataclass(frozen=True, eq=False)
class Quantized:
    """`network` is the float network that rounds to `chip`.

    `first` is the rounding before any remedy, and `last` the one that was chosen, before its tuning.
    """

    network: Network
    chip: ChipNetwork
    report: Quantization
    first: Rounding
    last: Rounding


def first_rounding(network: Network, bench: Workbench, may_grow: bool) -> Rounding:
    """Rounding-proof, unless --keep asks for more bits. With `may_grow`, weights get second synapses."""
    data, care = bench.data, bench.care
    if "weights" in care.keep and may_grow and not scales_values(network.layers):
        network, formats = refined(network, data.train, bench.dialect, care)
    else:
        whole = care.keep.isdisjoint(("weights", "input"))
        formats = calibrate(network, data.train, bench.dialect, rounding_proof=whole, care=care)
    return Rounding(network, formats, network, data.validation)


def quantize(
    network: Network,
    bench: Workbench,
    *,
    fine_tune: bool,
    fits: _Fits = None,
    keep_answers: bool = False,
) -> Quantized:
    """`network` must be adapted. Each remedy is tried only if rounding loses something.

    They are, in order: tuning; weights too fine to be rounding-proof; and, with `fits`, more
    synapses, as long as those fit. `keep_answers` is for someone's own, unpruned network.
    """
    data, first = bench.data, first_rounding(network, bench, may_grow=fits is not None)
    best, notes = first, []
    starved = not all(layer.is_fed for layer in best.chip.layers)
    if starved and (fractional := _with_fractions(best, bench)):
        best, notes = fractional, [Note("finer_for_synapses")]
    _require_synapses(best, bench.care)
    if not network.is_stand_in and "weights" not in bench.care.keep:
        best = _with_fine_kernels(best, bench, fits)
    # Without labels, a netx file's own integers are the network, and our floats only stand for them.
    fine_tune = fine_tune and not network.is_stand_in
    # Weights that the user wants kept are not tuned either.
    fine_tune = fine_tune and "weights" not in bench.care.keep
    if fine_tune and keep_answers and data.labelled:
        fine_tune = not _loses_only_by_chance(best)
    if fine_tune and any(x.learned and (data.labelled or not x.chip_scale) for x in network.layers):
        best = (_on_labels if data.labelled else _on_outputs)(best, bench, fits, notes)
    report = audit(best)
    # The notes say why rounding-proof weights were given up, so they are void if these are kept.
    chip = best.chip.noting(*([] if best.chip.rounding_proof else notes))
    if chip.input_levels and not network.is_stand_in and _rounds_input(best, chip.input_levels):
        chip = chip.noting(Note("input_rounded", step=1 / chip.input_levels))
    chip = chip.noting(*report.warnings)
    chip = chip.remembering(may_overflow=_may_overflow(best)) if chip.stream else chip
    # Weights that are on the chip's grid already would hide what their rounding costs.
    unrounded = first.network if best.fine_tuned else best.meant
    last = replace(best, network=unrounded, meant=unrounded)
    return Quantized(best.network, chip, report, first, last)


def _may_overflow(rounding: Rounding) -> tuple[str, ...]:
    network, formats = rounding.network, rounding.formats
    layers = (with_rounded_weights(x, index, formats) for index, x in enumerate(network.layers))
    scales = [form.scale for form in formats.layers]
    return unbounded_layers(replace(network, layers=tuple(layers)), scales, formats.dialect)


def _rounds_input(rounding: Rounding, levels: float) -> bool:
    network = rounding.network
    values = levels * network.coding.frames(
        rounding.split.spread(_FEW_SAMPLES).inputs, network.steps
    )
    return bool(abs(values - values.round()).max() > 1e-3)


def _trial(
    start: Rounding, judge: Callable[[Rounding], Tensor], bench: Workbench
) -> Trial[Rounding]:
    return Trial(start, judge, bench.record, lambda each: bench.allows(each.network))


def _with_fine_kernels(plain: Rounding, bench: Workbench, fits: _Fits) -> Rounding:
    """A graded kernel has no exponent, and so often only five or six bits."""
    train, keep_input = bench.data.train, "input" in bench.care.keep
    if not (compensation := Compensation(plain.network, train)):
        return plain

    def rounded_for(formats: Formats) -> Rounding:
        return replace(plain, network=compensation.whole(formats), formats=formats)

    trial = _trial(plain, Rounding.precision, bench)
    trial.attempt("rounding kernels tap by tap", rounded_for(plain.formats))
    # A stream's scales must hold for any input, and not only for the samples.
    if not plain.network.stream and (
        shared := with_bits_shared(compensation, plain.formats, train, keep_input)
    ):
        trial.attempt("sharing the bits among layers", rounded_for(shared), _NO_FURTHER)
    # A bias is the same in every place of an image, so its error does not average out.
    forms = (replace(form, exact_bias=True) for form in trial.best.formats.layers)
    exact = replace(trial.best, formats=replace(trial.best.formats, layers=tuple(forms)))
    if (
        fits
        and plain.meant.unpruned
        and trial.best.same.decisions < _NEARLY_ALL_DECISIONS
        and fits(exact.chip)
    ):
        exact = replace(exact, network=exact.network.noting(Note("exact_biases")))
        trial.attempt("second synapses for biases", exact, _CLEARLY_CLOSER)
    return trial.best


def _loses_only_by_chance(rounding: Rounding) -> bool:
    """Tuning on labels would change many answers, and such a loss is no reason for that."""
    if rounding.same.decisions < _FAITHFUL_DECISIONS:
        return False
    ours, wanted = (weighted_scores(x, rounding.split) for x in (rounding.chip, rounding.meant))
    return _WITHIN_CHANCE.is_cleared(ours - wanted)


def _on_labels(plain: Rounding, bench: Workbench, fits: _Fits, notes: list[Note]) -> Rounding:
    """`notes` gets the reason for giving up rounding-proof weights."""
    validation = bench.data.validation
    wanted = weighted_score(plain.meant, validation)

    def tuned(rough: Rounding) -> Trial[Rounding]:
        trial = _trial(rough, lambda each: weighted_scores(each.chip, validation), bench)
        if trial.score < wanted - _TOLERATED_LOSS:
            network = tune_through_chip(rough.network, rough.formats, bench)
            better = replace(rough, network=network, meant=network, fine_tuned=True)
            trial.attempt("tuning in integers", better)
        return trial

    trial = tuned(plain)
    worth = _worth(len(validation))
    if (before := trial.score) < wanted - worth and (fractional := _with_fractions(plain, bench)):
        plain = fractional
        if trial.attempt("finer weights", tuned(fractional).best, Bar(worth / 2)):
            lost = trial.score - before
            notes.append(Note("finer_for_score", lost=lost, measure="validation score"))
    if fits is None:
        return trial.best
    # A few validation samples cannot show the loss of one point, so training samples join them.
    more = max(0, affordable(plain.network, CALIBRATION_SAMPLES) - len(validation))
    splits = validation, bench.data.train.spread(more)

    def on_both(network: Network | ChipNetwork) -> Tensor:
        return torch.cat([weighted_scores(network, split) for split in splits if len(split)])

    trial = _trial(trial.best, lambda each: on_both(each.chip), bench)
    wanted, worth = float(on_both(plain.network).mean()), _worth(sum(map(len, splits)))
    if trial.score < wanted - _LOSS_WORTH_SYNAPSES or plain.same.decisions < _POOR_DECISIONS:
        bar = Bar(worth / 2 if trial.best.chip.rounding_proof else 0.0)
        if trial.attempt("second synapses", _with_second_synapses(plain, bench, fits), bar):
            notes.clear()
    return trial.best


def _worth(samples: int) -> float:
    """The least loss for which rounding-proof weights are given up."""
    return max(_LOSS_WORTH_FRACTIONS, _SAMPLES_OF_CHANCE / samples)


def _on_outputs(plain: Rounding, bench: Workbench, fits: _Fits, notes: list[Note]) -> Rounding:
    """The same without labels, where the aim is the float network's own output."""
    network = plain.network
    # Equal decisions say little if they are nearly always the same class.
    answers = answers_of(network, bench.data.validation.select(slice(_FEW_SAMPLES))).flatten()
    is_monotonous = not network.readout.regression and answers.bincount().max() > 0.9 * len(answers)
    measure = "spikes" if is_monotonous else "decisions"

    def is_faithful(each: Rounding) -> bool:
        in_time = each.same.spikes >= _FAITHFUL_SPIKES or not is_monotonous
        return each.same.decisions >= _FAITHFUL_DECISIONS and in_time

    def measured(each: Rounding) -> Tensor:
        return torch.tensor([getattr(each.same, measure)], dtype=torch.float64)

    trial = _trial(plain if is_faithful(plain) else _imitating(plain, bench), measured, bench)
    if not is_faithful(trial.best) and (fractional := _with_fractions(plain, bench)):
        plain, before = fractional, trial.score
        if trial.attempt("finer weights", fractional, _CLEAR_GAIN):
            notes.append(Note("finer_for_score", lost=trial.score - before, measure=measure))
    if not is_faithful(trial.best):
        trial = _trial(trial.best, Rounding.closeness, bench)
        if trial.attempt("second synapses", _with_second_synapses(plain, bench, fits), _CLEAR_GAIN):
            notes.clear()
    return trial.best


def _imitating(plain: Rounding, bench: Workbench) -> Rounding:
    network, (apart, held_out) = plain.network, bench.holding_out()
    if not len(held_out):
        return plain
    tuned = tune_through_chip(network, plain.formats, apart, original=plain.meant)
    trial = _trial(plain, lambda each: replace(each, split=held_out).closeness(), bench)
    trial.attempt("tuning in integers", replace(plain, network=tuned, fine_tuned=True), _CLEAR_GAIN)
    return trial.best


def _with_fractions(plain: Rounding, bench: Workbench) -> Rounding | None:
    """With every exponent allowed, if that changes anything. Graded layers have them all already."""
    if scales_values(plain.network.layers):
        return None
    train, care = bench.data.train, bench.care
    formats = calibrate(plain.network, train, bench.dialect, rounding_proof=False, care=care)
    if (formats.input_levels, formats.layers) == (plain.formats.input_levels, plain.formats.layers):
        return None
    return replace(plain, formats=formats)


def _with_second_synapses(plain: Rounding, bench: Workbench, fits: _Fits) -> Rounding | None:
    if fits is None or scales_values(plain.network.layers):
        return None
    network, formats = refined(plain.network, bench.data.train, bench.dialect, bench.care)
    network = network.noting(Note("second_synapses", same=plain.same))
    finer = replace(plain, network=network, formats=formats, meant=network)
    return finer if fits(finer.chip) else None


def tune_through_chip(
    network: Network, formats: Formats, bench: Workbench, original: Network | None = None
) -> Network:
    """The forward pass is the integer model's; gradients go straight through the rounding.

    With `original`, the aim is that network's output, and not the labels.
    """

    def on_chip(layers: Sequence[Layer], frames: Tensor, carried: Carried | None) -> list[Activity]:
        chip, steps = to_chip(network, formats, layers), len(frames) if carried else network.steps
        if carried:
            messages = chip.coding.as_messages(frames.numpy(), steps, chip.input_levels)
            recording, carried.chip = run(chip, torch.from_numpy(messages), carried.chip)
        else:
            recording = run_chip(chip, frames)
        pairs = zip(recording.layers, formats.layers, strict=True)
        return [in_float_units(done, form, steps) for done, form in pairs]

    schedule = _ON_OUTPUTS if original else _SCHEDULE
    return bench.tuned_unasked(
        network, schedule, "Tuning in integers", forcing=on_chip, original=original
    )


def _require_synapses(rounding: Rounding, care: Care) -> None:
    for exact, layer in zip(rounding.network.layers, rounding.chip.layers, strict=True):
        if not exact.is_fed:
            raise CheckError(
                f"Layer '{layer.name}' has no synapses left: its weights are all 0.",
                "If it was pruned, prune less. Otherwise check that the model was trained.",
            )
        if not layer.is_fed and care.headroom > HEADROOM:
            raise CheckError(
                f"With that much headroom, all weights of layer '{layer.name}' round to 0.",
                "Give a lower --headroom.",
            )
        if not layer.is_fed:
            largest = max(float(c.weight.abs().max()) for c in exact.with_roles("input"))
            raise CheckError(
                f"Layer '{layer.name}' has no synapses left: its weights all round to 0. The "
                f"largest is {largest:.2g} of its threshold.",
                "Check its threshold and its bias, and that the model was trained.",
            )
