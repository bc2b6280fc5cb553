"""Quantise, and win back what that loses by tuning through the chip's own arithmetic."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from torch import Tensor

from cqp_deploy.data.dataset import Dataset
from cqp_deploy.ir.chip import STATE_UNIT, ChipNetwork
from cqp_deploy.ir.network import Layer, Network
from cqp_deploy.passes.quantize.audit import Quantization, audit
from cqp_deploy.passes.quantize.calibrate import Formats, calibrate
from cqp_deploy.passes.quantize.rounding import to_chip
from cqp_deploy.simulation.integer_model import run_chip
from cqp_deploy.simulation.recording import LayerRecording
from cqp_deploy.simulation.scoring import accuracy
from cqp_deploy.support.errors import CheckError
from cqp_deploy.training.loop import train_weights
from cqp_deploy.training.schedule import Schedule, TrainingSettings

_TOLERATED_LOSS = 0.0005
_SCHEDULE = Schedule(2, learning_rate=2e-4, weight_decay=0.0, dropout=0.0, wakes_layers=False)


@dataclass(frozen=True, eq=False)
class Quantized:
    """`network` is the float network that rounds to `chip`."""

    network: Network
    chip: ChipNetwork
    report: Quantization


def quantize(
    network: Network,
    data: Dataset,
    settings: TrainingSettings,
    *,
    fine_tune: bool,
    netx: bool = False,
) -> Quantized:
    """`network` must be adapted. Tuning happens only if rounding costs validation accuracy."""
    formats = calibrate(network, data.train, netx)
    chip, fine_tuned = to_chip(network, formats), False
    _require_synapses(chip)
    if fine_tune and data.labelled and any(layer.learned for layer in network.layers):
        rounded = accuracy(chip, data.validation)
        if rounded < accuracy(network, data.validation) - _TOLERATED_LOSS:
            tuned = tune_through_chip(network, formats, data, settings)
            if accuracy(tuned_chip := to_chip(tuned, formats), data.validation) > rounded:
                network, chip, fine_tuned = tuned, tuned_chip, True
    report = audit(network, chip, formats, data.validation, fine_tuned)
    return Quantized(network, replace(chip, history=chip.history.noting(*report.warnings)), report)


def tune_through_chip(
    network: Network, formats: Formats, data: Dataset, settings: TrainingSettings
) -> Network:
    """The forward pass is the integer model's; gradients go straight through the rounding."""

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
        network, data.train, _SCHEDULE, settings, "Tuning in integers", forcing=on_chip
    )


def _require_synapses(chip: ChipNetwork) -> None:
    for layer in chip.layers:
        if not layer.is_fed:
            raise CheckError(
                f"Layer '{layer.name}' has no synapses left: its weights are all 0, or round to 0.",
                "Prune less, or check that the model was trained.",
            )
