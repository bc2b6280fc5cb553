"""Quantise, and win back what that loses by tuning through the chip's own arithmetic."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from torch import Tensor

from cqp_deploy.data.dataset import Dataset, Split
from cqp_deploy.ir.chip import STATE_UNIT, ChipNetwork
from cqp_deploy.ir.graph import has_graded
from cqp_deploy.ir.network import Layer, Network
from cqp_deploy.passes.quantize.audit import Agreement, Quantization, agreement, audit
from cqp_deploy.passes.quantize.calibrate import calibrate
from cqp_deploy.passes.quantize.formats import Formats
from cqp_deploy.passes.quantize.refine import refined
from cqp_deploy.passes.quantize.rounding import to_chip
from cqp_deploy.simulation.integer_model import run_chip
from cqp_deploy.simulation.recording import LayerRecording
from cqp_deploy.simulation.scoring import answers_of, merit
from cqp_deploy.support.errors import CheckError
from cqp_deploy.training.loop import train_weights
from cqp_deploy.training.schedule import Schedule, TrainingSettings

_TOLERATED_LOSS, _LOSS_WORTH_FRACTIONS, _LOSS_WORTH_SYNAPSES = 0.0005, 0.005, 0.01
_SAMPLES_OF_CHANCE = 2.5  # so many may flip either way under any rounding
_FAITHFUL_DECISIONS, _FAITHFUL_SPIKES, _POOR_DECISIONS = 0.95, 0.7, 0.9
_CLEAR_GAIN = 0.02
_FEW_SAMPLES = 32
_SCHEDULE = Schedule(2, learning_rate=2e-4, weight_decay=0.0, dropout=0.0, wakes_layers=False)
_ON_OUTPUTS = replace(
    _SCHEDULE, epochs=1, batch_size=16, min_batches=100, epoch_samples=3200, paced_by="weights"
)

_Fits = Callable[[ChipNetwork], bool] | None


@dataclass(frozen=True, eq=False)
class Quantized:
    """`network` is the float network that rounds to `chip`."""

    network: Network
    chip: ChipNetwork
    report: Quantization


@dataclass(frozen=True, eq=False)
class _Rounded:
    """`same` is the chip's agreement with the float network that it is meant to answer as."""

    network: Network
    formats: Formats
    chip: ChipNetwork
    same: Agreement
    fine_tuned: bool = False

    @property
    def closeness(self) -> float:
        return self.same.decisions + self.same.spikes


def quantize(
    network: Network,
    data: Dataset,
    settings: TrainingSettings,
    *,
    fine_tune: bool,
    netx: bool = False,
    fits: _Fits = None,
) -> Quantized:
    """`network` must be adapted. Each remedy is tried only if rounding loses something.

    They are, in order: tuning; weights too fine to be rounding-proof; and, with `fits`, more
    synapses for someone's own weights, as long as those fit.
    """
    best = _rounded(network, calibrate(network, data.train, netx), network, data.validation)
    starved = not all(layer.is_fed for layer in best.chip.layers)
    if starved and (fractional := _with_fractions(best, data)):
        best = _giving_up_the_proof(fractional, "all of a layer's synapses")
    _require_synapses(best.chip)
    # Without labels, a netx file's own integers are the network, and our floats only stand for them.
    fine_tune = fine_tune and not network.is_sigma_delta
    if fine_tune and any(x.learned and (data.labelled or not x.chip_scale) for x in network.layers):
        remedy = _on_labels if data.labelled else _on_outputs
        best = remedy(best, data, settings, None if network.history.trained else fits)
    report = audit(
        best.network, best.chip, best.formats, data.validation, best.same, best.fine_tuned
    )
    chip = replace(best.chip, history=best.chip.history.noting(*report.warnings))
    return Quantized(best.network, chip, report)


def _rounded(network: Network, formats: Formats, meant: Network, split: Split) -> _Rounded:
    chip = to_chip(network, formats)
    return _Rounded(network, formats, chip, agreement(meant, chip, split))


def _on_labels(plain: _Rounded, data: Dataset, settings: TrainingSettings, fits: _Fits) -> _Rounded:
    wanted = merit(plain.network, data.validation)

    def tuned(rough: _Rounded) -> tuple[_Rounded, float]:
        reached = merit(rough.chip, data.validation)
        if reached < wanted - _TOLERATED_LOSS:
            network = tune_through_chip(rough.network, rough.formats, data, settings)
            if (recovered := merit(to_chip(network, rough.formats), data.validation)) > reached:
                rounded = _rounded(network, rough.formats, network, data.validation)
                return replace(rounded, fine_tuned=True), recovered
        return rough, reached

    best, reached = tuned(plain)
    worth = max(_LOSS_WORTH_FRACTIONS, _SAMPLES_OF_CHANCE / len(data.validation))
    if reached < wanted - worth and (fractional := _with_fractions(plain, data)):
        plain, (other, recovered) = fractional, tuned(fractional)
        if recovered > reached + worth / 2:
            best, reached = (
                _giving_up_the_proof(other, f"{recovered - reached:.1%} of the validation score"),
                recovered,
            )
    if reached < wanted - _LOSS_WORTH_SYNAPSES or plain.same.decisions < _POOR_DECISIONS:
        finer = _finer(plain, data, fits)
        margin = worth / 2 if best.chip.rounding_proof else 0.0
        if finer and merit(finer.chip, data.validation) > reached + margin:
            return finer
    return best


def _on_outputs(
    plain: _Rounded, data: Dataset, settings: TrainingSettings, fits: _Fits
) -> _Rounded:
    """Without labels, the aim is the float network's own output."""
    network = plain.network
    # Equal decisions say little if they are nearly always the same class.
    answers = answers_of(network, data.validation.select(slice(_FEW_SAMPLES)))
    is_monotonous = not network.readout.regression and answers.bincount().max() > 0.9 * len(answers)

    def is_faithful(same: Agreement) -> bool:
        in_time = same.spikes >= _FAITHFUL_SPIKES or not is_monotonous
        return same.decisions >= _FAITHFUL_DECISIONS and in_time

    best = plain if is_faithful(plain.same) else _imitating(plain, data, settings)
    if not is_faithful(best.same) and (fractional := _with_fractions(plain, data)):
        plain, what = fractional, "spikes" if is_monotonous else "decisions"
        gain = getattr(fractional.same, what) - getattr(best.same, what)
        if gain > _CLEAR_GAIN:
            best = _giving_up_the_proof(fractional, f"{gain:.1%} of the {what}")
    finer = None if is_faithful(best.same) else _finer(plain, data, fits)
    return finer if finer and finer.closeness > best.closeness + _CLEAR_GAIN else best


def _imitating(plain: _Rounded, data: Dataset, settings: TrainingSettings) -> _Rounded:
    network, (train, held_out) = plain.network, data.train_and_held_out()
    if not len(held_out):
        return plain
    tuned = tune_through_chip(network, plain.formats, replace(data, train=train), settings, network)
    tuned = replace(tuned, history=network.history)  # it is still its owner's
    before, after = (_rounded(n, plain.formats, network, held_out) for n in (network, tuned))
    if after.closeness <= before.closeness + _CLEAR_GAIN:
        return plain
    return replace(_rounded(tuned, plain.formats, network, data.validation), fine_tuned=True)


def _with_fractions(plain: _Rounded, data: Dataset) -> _Rounded | None:
    """With every exponent allowed, if that changes anything."""
    formats = calibrate(plain.network, data.train, plain.formats.netx, rounding_proof=False)
    if (formats.input_levels, formats.layers) == (plain.formats.input_levels, plain.formats.layers):
        return None
    return _rounded(plain.network, formats, plain.network, data.validation)


def _giving_up_the_proof(fractional: _Rounded, loss: str) -> _Rounded:
    if fractional.chip.rounding_proof:
        return fractional
    note = f"Rounding-proof weights would have lost {loss}, so finer ones are used."
    chip = fractional.chip
    return replace(fractional, chip=replace(chip, history=chip.history.noting(note)))


def _finer(plain: _Rounded, data: Dataset, fits: _Fits) -> _Rounded | None:
    if fits is None or has_graded(plain.network.layers):
        return None
    network, formats = refined(plain.network, data.train)
    finer = _rounded(network, formats, network, data.validation)
    note = (
        f"With 8 bits a weight, only {plain.same.decisions:.1%} of the decisions and "
        f"{plain.same.spikes:.1%} of the spikes stayed. So large weights got a second synapse, and any "
        "neurons with extreme voltages a layer of their own. That costs cores and energy: pruning, or "
        "--max-cores, avoids it."
    )
    chip = replace(finer.chip, history=finer.chip.history.noting(note))
    return replace(finer, network=network.noting(note), chip=chip) if fits(chip) else None


def tune_through_chip(
    network: Network,
    formats: Formats,
    data: Dataset,
    settings: TrainingSettings,
    original: Network | None = None,
) -> Network:
    """The forward pass is the integer model's; gradients go straight through the rounding.

    With `original`, the aim is that network's output, and not the labels.
    """

    def on_chip(layers: Sequence[Layer], frames: Tensor) -> list[LayerRecording]:
        chip = to_chip(network, formats, layers)
        return [
            LayerRecording(
                recorded.spikes[: network.steps] / (layer.scale if layer.graded else 1),
                recorded.voltage[: network.steps] / (STATE_UNIT * layer.scale),
            )
            for layer, recorded in zip(chip.layers, run_chip(chip, frames).layers, strict=True)
        ]

    return train_weights(
        network,
        data.train,
        _ON_OUTPUTS if original else _SCHEDULE,
        settings,
        "Tuning in integers",
        forcing=on_chip,
        original=original,
    )


def _require_synapses(chip: ChipNetwork) -> None:
    for layer in chip.layers:
        if not layer.is_fed:
            raise CheckError(
                f"Layer '{layer.name}' has no synapses left: its weights are all 0, or round to 0.",
                "Prune less, or check that the model was trained.",
            )
