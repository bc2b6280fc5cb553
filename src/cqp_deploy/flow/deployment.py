"""From a float network to a placed integer one: adapt, truncate, quantise, place."""

from dataclasses import dataclass, replace
from typing import Literal, get_args

from cqp_deploy.backends.bundle import Format
from cqp_deploy.data.dataset import Dataset
from cqp_deploy.hardware.chip_limits import ChipLimits
from cqp_deploy.hardware.costs.objective import Objective, require_timing
from cqp_deploy.hardware.fit.check import Fit, check_fit, require_fit
from cqp_deploy.hardware.fit.placement import Placement, place
from cqp_deploy.importers.options import one_of
from cqp_deploy.ir.chip import ChipNetwork
from cqp_deploy.ir.network import Network
from cqp_deploy.ir.surgery import remembering_original
from cqp_deploy.ir.topology import Topology
from cqp_deploy.passes.adapt import adapt
from cqp_deploy.passes.quantize.audit import Quantization
from cqp_deploy.passes.quantize.calibrate import calibrate
from cqp_deploy.passes.quantize.quantize import quantize
from cqp_deploy.passes.quantize.rounding import to_chip
from cqp_deploy.passes.recover import recover
from cqp_deploy.passes.send_once import sent_once_if_free
from cqp_deploy.passes.spread import Spreading, spread
from cqp_deploy.passes.truncate import Truncation, truncate
from cqp_deploy.reporting.results import Stage
from cqp_deploy.simulation.scoring import metrics_of
from cqp_deploy.support.errors import InputError
from cqp_deploy.training.schedule import TrainingSettings

Subtract = Literal["auto", "keep", "convert"]


@dataclass(frozen=True)
class ExportSettings:
    limits: ChipLimits
    form: Format = "lava"
    subtract: Subtract = "auto"
    objective: Objective = "dynamic"

    def __post_init__(self) -> None:
        one_of(self.form, get_args(Format), "format")
        one_of(self.subtract, get_args(Subtract), "choice for --subtract")
        require_timing(self.limits.target, one_of(self.objective, get_args(Objective), "objective"))
        if self.objective != "dynamic" and self.form != "lava":
            raise InputError(
                f"A {self.form} file cannot say how its layers are spread over cores.",
                "Use --format lava, or leave out --objective.",
            )


@dataclass(frozen=True, eq=False)
class Deployment:
    network: Network
    chip: ChipNetwork
    placement: Placement
    fit: Fit
    truncation: Truncation
    quantization: Quantization
    stages: list[Stage]
    spreading: Spreading | None


def stage(name: str, network: Network | ChipNetwork, data: Dataset) -> Stage:
    return Stage(
        name=name,
        **metrics_of(network, data.test),
        inputs=len(network.coding.kept),
        neurons=sum(layer.size for layer in network.layers),
        synapses=sum(layer.synapses for layer in network.layers),
        steps=network.steps,
    )


def deploy(
    network: Network, data: Dataset, export_settings: ExportSettings, settings: TrainingSettings
) -> Deployment:
    require_fit(estimate_fit(network, data, export_settings))  # before any time goes into tuning
    network = remembering_original(network)
    adapted, changes = _adapt(network, data, export_settings)
    stages = []
    if changes or (network.history.approximate and not network.history.trained and data.labelled):
        adapted = recover(network, adapted, data, settings)
        stages.append(stage("adapted", adapted, data))
    truncated, truncation = truncate(adapted, data, settings, retrain=_may_retrain(adapted))
    stages.append(stage("truncated", truncated, data))
    # Other programs feed a netx or NIR file, and would not know to stop after the first step.
    if network.history.recipe == "tuned" and export_settings.form == "lava":
        truncated = sent_once_if_free(truncated, data)
    return finish(truncated, truncation, stages, data, export_settings, settings)


def finish(
    network: Network,
    truncation: Truncation,
    stages: list[Stage],
    data: Dataset,
    export_settings: ExportSettings,
    settings: TrainingSettings,
) -> Deployment:
    """Quantise and place a network that already has the chip's form."""

    def fits(chip: ChipNetwork) -> bool:
        return place_chip(chip, export_settings)[1].fits

    form = export_settings.form
    quantized = quantize(
        network,
        data,
        settings,
        fine_tune=True,
        netx=form == "netx",
        fits=fits if form == "lava" else None,
    )
    chip, spreading = quantized.chip, None
    placement, fit = place_chip(chip, export_settings)
    require_fit(fit)
    if (objective := export_settings.objective) != "dynamic":
        limits, sparse = export_settings.limits, placement.sparse
        chip, _, spreading = spread(chip, data.validation, limits, objective, sparse)
        placement, fit = place_chip(chip, export_settings)
    chip = replace(chip, history=chip.history.noting(*data.notes, *fit.notes))
    padded = {"period": chip.period, "padding_steps": chip.period - chip.steps}
    truncation = truncation.model_copy(update=padded)
    stages = [*stages, stage("quantized", chip, data)]
    return Deployment(
        quantized.network, chip, placement, fit, truncation, quantized.report, stages, spreading
    )


def estimate_fit(network: Network, data: Dataset, export_settings: ExportSettings) -> Fit:
    """The fit that `deploy` would reach, without its tuning."""
    adapted, changes = _adapt(network, data, export_settings)
    chip = to_chip(adapted, calibrate(adapted, data.train, export_settings.form == "netx"))
    _, fit = place_chip(chip, export_settings)
    return fit.model_copy(update={"notes": (*changes, *fit.notes)})


def _may_retrain(network: Network) -> bool:
    """Someone's own weights stay as they are unless they asked for pruning; so do the paper's."""
    return network.history.trained and network.history.recipe == "tuned"


def _adapt(
    network: Network, data: Dataset, export_settings: ExportSettings
) -> tuple[Network, list[str]]:
    keep = export_settings.subtract == "keep"
    if export_settings.subtract == "auto":
        # Stand-in input for a model that has data of its own must not change the answer.
        can_tune = data.labelled or (data.is_random and network.history.data is not None)
        keep = not (can_tune and (_may_retrain(network) or export_settings.form != "lava"))
    graded = export_settings.limits.target.chip.graded_spikes.value
    return adapt(network, data.train, graded=graded, keep_subtract=keep)


def place_chip(chip: ChipNetwork, export_settings: ExportSettings) -> tuple[Placement, Fit]:
    """In the fewest cores. A network that was built Dense stays so while it fits."""
    limits, topology = export_settings.limits, Topology.of(chip)

    def placed(sparse: bool | None) -> tuple[Placement, Fit]:
        placement = place(topology, limits.target, sparse)
        return placement, check_fit(placement, limits.max_cores, limits.max_fan_in)

    # In netx, one flag covers all layers.
    choices = (False, True) if export_settings.form == "netx" else (None,)
    least = min(map(placed, choices), key=lambda pair: (not pair[1].fits, pair[1].cores))
    if not chip.history.built_dense or not any(layer.sparse for layer in least[0].layers):
        return least
    placement, fit = placed(False)
    if not fit.fits:
        return least
    if fit.cores > least[1].cores:
        note = (
            "Its connections stay Dense, as lava-dl builds them. With Sparse ones, whose memory is "
            f"only assumed, the cores come to {least[1].cores}: `prune --max-cores` allows them."
        )
        fit = fit.model_copy(update={"notes": (*fit.notes, note)})
    return placement, fit
