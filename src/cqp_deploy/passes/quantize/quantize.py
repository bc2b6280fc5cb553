"""Quantise, and win back what that loses by tuning through the chip's own arithmetic."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from torch import Tensor

from cqp_deploy.data.dataset import Dataset, Split
from cqp_deploy.ir.chip import STATE_UNIT, ChipNetwork
from cqp_deploy.ir.network import Layer, Network
from cqp_deploy.passes.quantize.audit import Agreement, Quantization, agreement, audit
from cqp_deploy.passes.quantize.calibrate import Formats, calibrate
from cqp_deploy.passes.quantize.refine import refined
from cqp_deploy.passes.quantize.rounding import to_chip
from cqp_deploy.simulation.integer_model import run_chip
from cqp_deploy.simulation.recording import LayerRecording
from cqp_deploy.simulation.scoring import answers_of, merit
from cqp_deploy.support.errors import CheckError
from cqp_deploy.training.loop import train_weights
from cqp_deploy.training.schedule import Schedule, TrainingSettings

_TOLERATED_LOSS, _LOSS_WORTH_SYNAPSES = 0.0005, 0.01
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
    fits: Callable[[ChipNetwork], bool] | None = None,
) -> Quantized:
    """`network` must be adapted. Each remedy is tried only if rounding loses something.

    With `fits`, someone's own weights may get more synapses, as long as those fit.
    """
    formats = calibrate(network, data.train, netx)
    best = _rounded(network, formats, network, data.validation)
    _require_synapses(best.chip)
    # Without labels, a netx file's own integers are the network, and our floats only stand for them.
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
    wanted, reached = (merit(each, data.validation) for each in (plain.network, plain.chip))
    best = plain
    if reached < wanted - _TOLERATED_LOSS:
        tuned = tune_through_chip(plain.network, plain.formats, data, settings)
        if (recovered := merit(to_chip(tuned, plain.formats), data.validation)) > reached:
            rounded = _rounded(tuned, plain.formats, tuned, data.validation)
            best, reached = replace(rounded, fine_tuned=True), recovered
    if reached < wanted - _LOSS_WORTH_SYNAPSES or plain.same.decisions < _POOR_DECISIONS:
        finer = _finer(plain, data, fits)
        if finer and merit(finer.chip, data.validation) > reached:
            return finer
    return best


def _on_outputs(
    plain: _Rounded, data: Dataset, settings: TrainingSettings, fits: _Fits
) -> _Rounded:
    """Without labels, the aim is the float network's own output."""
    best, network = plain, plain.network
    # Equal decisions say little if they are nearly always the same class.
    answers = answers_of(network, data.validation.select(slice(_FEW_SAMPLES)))
    is_monotonous = not network.readout.regression and answers.bincount().max() > 0.9 * len(answers)

    def is_faithful(same: Agreement) -> bool:
        in_time = same.spikes >= _FAITHFUL_SPIKES or not is_monotonous
        return same.decisions >= _FAITHFUL_DECISIONS and in_time

    if is_faithful(plain.same):
        return plain
    train, held_out = data.train_and_held_out()
    if len(held_out):
        tuned = tune_through_chip(
            network, plain.formats, replace(data, train=train), settings, network
        )
        tuned = replace(tuned, history=network.history)  # it is still its owner's
        before, after = (_rounded(n, plain.formats, network, held_out) for n in (network, tuned))
        if after.closeness > before.closeness + _CLEAR_GAIN:
            best = replace(
                _rounded(tuned, plain.formats, network, data.validation), fine_tuned=True
            )
    finer = None if is_faithful(best.same) else _finer(plain, data, fits)
    return finer if finer and finer.closeness > best.closeness + _CLEAR_GAIN else best


def _finer(plain: _Rounded, data: Dataset, fits: _Fits) -> _Rounded | None:
    if fits is None:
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
                recorded.spikes[: network.steps],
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
