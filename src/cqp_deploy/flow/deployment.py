"""From a float network to a placed integer one: adapt, truncate, quantise, place."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Literal, get_args

from cqp_deploy.backends.backend import Backend, Format, PlacedNetwork
from cqp_deploy.backends.bundle import BACKENDS
from cqp_deploy.data.dataset import Dataset
from cqp_deploy.explaining.losses import Explainer, Forms
from cqp_deploy.hardware.costs.objective import Objective, require_timing
from cqp_deploy.hardware.fit.check import ChipLimits, Fit, check_fit, require_fit
from cqp_deploy.hardware.fit.placement import Placement, place
from cqp_deploy.importers.options import one_of
from cqp_deploy.ir.chip import ChipNetwork
from cqp_deploy.ir.network import Network
from cqp_deploy.ir.surgery import remembering_original
from cqp_deploy.ir.topology import Topology
from cqp_deploy.passes.adapt import Change, refuse_values
from cqp_deploy.passes.care import USUAL_CARE, Care
from cqp_deploy.passes.forms import adapt_by_loss
from cqp_deploy.passes.quantize.audit import Quantization
from cqp_deploy.passes.quantize.quantize import quantize
from cqp_deploy.passes.quantize.rounding import estimated
from cqp_deploy.passes.recover import recover
from cqp_deploy.passes.remedies import Workbench
from cqp_deploy.passes.send_once import sent_once_if_free
from cqp_deploy.passes.spread import Spreading, spread
from cqp_deploy.passes.truncate import Truncation, truncate
from cqp_deploy.reporting.results import Stage
from cqp_deploy.simulation.scoring import metrics_of
from cqp_deploy.support.errors import InputError
from cqp_deploy.support.notes import Note
from cqp_deploy.training.delays import with_longest_delays
from cqp_deploy.training.schedule import TrainingSettings

Subtract = Literal["auto", "keep", "convert"]


@dataclass(frozen=True)
class ExportSettings:
    limits: ChipLimits
    form: Format = "lava"
    subtract: Subtract = "auto"
    objective: Objective = "dynamic"
    care: Care = USUAL_CARE
    stream: bool = False
    rate: float | None = None

    def __post_init__(self) -> None:
        one_of(self.form, tuple(BACKENDS), "format")
        one_of(self.subtract, get_args(Subtract), "way to subtract")
        require_timing(self.limits.target, one_of(self.objective, get_args(Objective), "objective"))
        if self.stream and not self.backend.streams:
            raise InputError(
                f"A {self.form} file does not say when its neurons are reset: the program that "
                "loads it decides that. So it cannot be checked as a stream.",
                "Use --format lava or c, or leave out --stream.",
            )
        if self.objective != "dynamic" and not self.backend.spreads:
            raise InputError(
                f"A {self.form} file cannot say how its layers are spread over cores.",
                "Use --format lava, or leave out --objective.",
            )

    @property
    def backend(self) -> Backend:
        return BACKENDS[self.form]

    def workbench(self, data: Dataset, settings: TrainingSettings) -> Workbench:
        """No remedy is kept that the back end would refuse in the end."""

        def allows(network: Network) -> bool:
            return not any(self.backend.problems(network, data.train))

        return Workbench(data, settings, self.backend, allows, self.care)

    def fits(self, chip: ChipNetwork) -> bool:
        return place_chip(chip, self)[1].fits

    def require_fit(self, fit: Fit) -> None:
        if self.backend.must_fit or self.limits.is_set:
            require_fit(fit)


@dataclass(frozen=True, eq=False)
class Deployment(PlacedNetwork):
    fit: Fit
    truncation: Truncation
    quantization: Quantization
    stages: list[Stage]
    spreading: Spreading | None
    explainer: Explainer


def stage(name: str, network: Network | ChipNetwork, data: Dataset) -> Stage:
    return Stage(
        name=name,
        **metrics_of(network, data.test),
        inputs=len(network.coding.kept),
        neurons=sum(layer.size for layer in network.layers),
        synapses=sum(layer.synapses for layer in network.layers),
        steps=network.steps,
        samples=len(data.test),
    )


def deploy(network: Network, export_settings: ExportSettings, bench: Workbench) -> Deployment:
    """What the passes may do is settled here, from where the network came from."""
    data, history = bench.data, network.history
    network = remembering_original(network)
    adapted, changes = _adapt(network, bench, export_settings)
    # Before any tuning.
    export_settings.require_fit(
        first := _fit_of(network, adapted, data, export_settings, strict=True)
    )
    stages = []
    may_lose = not all(change.is_harmless for change in changes)
    if may_lose or (history.approximate and not history.trained and data.labelled):
        adapted = recover(network, adapted, bench, is_ours=history.trained)
        stages.append(stage("adapted", adapted, data))
    truncated, truncation = truncate(
        adapted, bench, retrain=_may_retrain(network), keep_answers=not history.trained
    )
    stages.append(stage("truncated", truncated, data))
    if history.recipe == "tuned" and export_settings.backend.feeds_itself:
        truncated = sent_once_if_free(truncated, bench)
    deployment = finish(
        Forms(network, changes, adapted, truncated), truncation, export_settings, bench
    )
    chip = deployment.chip.noting(*_unlike_check(deployment, network, first, export_settings, data))
    return replace(deployment, chip=chip, stages=[*stages, *deployment.stages])


def _unlike_check(
    deployment: Deployment, given: Network, first: Fit, aim: ExportSettings, data: Dataset
) -> Iterator[Note]:
    """Why the bundle takes other cores than `check` says. `first` is the fit before any tuning."""
    if not aim.backend.must_fit:
        return
    usual, checked, cores = replace(aim, form="lava", care=USUAL_CARE), first, deployment.fit.cores
    if usual != aim:
        checked = estimate_fit(given, data, usual, strict=False)
    if checked.cores == cores:
        return
    fewest = deployment.spreading.points[0].cores if deployment.spreading else cores
    has_more = _connections(deployment.fit) > _connections(first)
    causes = (
        (Note("cores_by_options"), checked.cores != first.cores),
        (Note("cores_by_synapses" if has_more else "cores_by_rounding"), first.cores != fewest),
        (Note("cores_by_objective"), fewest != cores),
    )
    why = ", and ".join(cause for cause, applies in causes if applies)
    yield Note("cores_unlike_check", checked=checked.cores, cores=cores, why=why)


def _connections(fit: Fit) -> int:
    return sum(len(layer.incoming) for layer in fit.layers)


def finish(
    forms: Forms, truncation: Truncation, export_settings: ExportSettings, bench: Workbench
) -> Deployment:
    """Quantise and place a network that already has the chip's form."""
    network, fits, adds = forms.final, export_settings.fits, export_settings.backend.adds_synapses
    if network.steps < (whole := truncation.original_steps) and not forms.is_searched:
        series = Note("series_cut") if network.coding.encoding == "spikes" else ""
        network = network.noting(Note("steps_cut", steps=network.steps, whole=whole, series=series))
    # Unasked, only someone's own weights are worth second synapses. Ours can be tuned instead.
    # A search has priced its result without them.
    is_theirs = not (network.history.trained or forms.is_searched)
    may_grow = adds and (is_theirs or "weights" in bench.care.keep)
    quantized = quantize(
        network,
        bench,
        fine_tune=True,
        fits=fits if may_grow else None,
        keep_answers=is_theirs and network.unpruned,
    )
    data, spreading = bench.data, None
    chip = replace(quantized.chip, unpruned=forms.given.unpruned and not forms.is_searched)
    placement, fit = place_chip(chip, export_settings)
    export_settings.require_fit(fit)
    if (objective := export_settings.objective) != "dynamic":
        limits, sparse = export_settings.limits, placement.sparse
        chip, _, spreading = spread(chip, data.validation, limits, objective, sparse)
        placement, fit = place_chip(chip, export_settings)
    chip = chip.noting(*data.notes, *fit.notes)
    truncation = truncation.deployed(chip.steps, chip.period)
    stages = [stage("quantized", chip, data)]
    network = quantized.network.recording(bench.record)
    explainer = Explainer(forms, quantized, bench, fits, adds, data.test)
    return Deployment(
        network, chip, placement, fit, truncation, quantized.report, stages, spreading, explainer
    )


def estimate_fit(
    network: Network, data: Dataset, export_settings: ExportSettings, strict: bool = True
) -> Fit:
    """The fit that `deploy` would reach, without its tuning. `strict` refuses what cannot be written."""
    bench = export_settings.workbench(data, TrainingSettings(seed=0))  # nothing is drawn
    adapted, _ = _adapt(network, bench, export_settings)
    return _fit_of(network, adapted, data, export_settings, strict)


def refuse_before_training(
    network: Network, data: Dataset, aim: ExportSettings, is_new: bool = False
) -> None:
    """If the target cannot hold the neurons or the delays, or those that a new network may learn."""
    backend, graded = aim.backend, aim.limits.target.chip.graded_spikes.value
    backend.refuse(
        backend.problems(with_longest_delays(network) if is_new else network, data.train)
    )
    if not graded:
        refuse_values(network)


def _fit_of(
    given: Network, adapted: Network, data: Dataset, export_settings: ExportSettings, strict: bool
) -> Fit:
    backend = export_settings.backend
    backend.refuse(backend.problems(adapted, data.train) if strict else ())
    _, fit = place_chip(estimated(adapted, data.train, backend), export_settings)
    said = (note for note in adapted.history.notes if note not in given.history.notes)
    return fit.model_copy(update={"notes": (*said, *fit.notes)})


def _may_retrain(network: Network) -> bool:
    """Someone's own weights stay as they are unless they asked for pruning; so do the paper's."""
    return network.history.trained and network.history.recipe == "tuned"


def _adapt(
    network: Network, bench: Workbench, export_settings: ExportSettings
) -> tuple[Network, list[Change]]:
    data, backend, keep = bench.data, export_settings.backend, export_settings.subtract == "keep"
    if export_settings.subtract == "auto":
        # Stand-in input for a model that has data of its own must not change the answer.
        can_tune = data.labelled or (data.is_random and network.history.data is not None)
        keep = not (can_tune and (_may_retrain(network) or not backend.adds_synapses))
    return adapt_by_loss(network, bench, export_settings.limits, keep_subtract=keep)


def place_chip(chip: ChipNetwork, export_settings: ExportSettings) -> tuple[Placement, Fit]:
    """In the fewest cores. A network that was built Dense stays so while it fits."""
    limits, topology = export_settings.limits, Topology.of(chip)

    def placed(sparse: bool | None) -> tuple[Placement, Fit]:
        placement = place(topology, limits.target, sparse)
        return placement, check_fit(placement, limits.max_cores, limits.max_fan_in)

    choices = export_settings.backend.sparse_choices
    least = min(map(placed, choices), key=lambda pair: (not pair[1].fits, pair[1].cores))
    if not chip.history.built_dense or not any(layer.sparse for layer in least[0].layers):
        return least
    placement, fit = placed(False)
    if not fit.fits:
        return least
    if fit.cores > least[1].cores:
        note = Note("stays_dense", cores=least[1].cores)
        fit = fit.model_copy(update={"notes": (*fit.notes, note)})
    return placement, fit
