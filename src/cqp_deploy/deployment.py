"""From a float network to a placed integer one: adapt, truncate, quantise, place."""

from dataclasses import dataclass, replace
from typing import Literal, get_args

from cqp_deploy.data.dataset import Dataset
from cqp_deploy.exporters.bundle import Format
from cqp_deploy.fit.check import Fit, check_fit, require_fit
from cqp_deploy.fit.placement import Placement, place
from cqp_deploy.model.chip import ChipNetwork
from cqp_deploy.model.network import Network
from cqp_deploy.model.surgery import remembering_original
from cqp_deploy.model.topology import chip_topology
from cqp_deploy.options import one_of
from cqp_deploy.pruning.to_fit import Budget
from cqp_deploy.quantization.adapt import adapt
from cqp_deploy.quantization.audit import Quantization, agreement
from cqp_deploy.quantization.calibrate import calibrate
from cqp_deploy.quantization.quantize import quantize
from cqp_deploy.quantization.rounding import to_chip
from cqp_deploy.record import Record
from cqp_deploy.simulation.scoring import accuracy, accuracy_if_labelled
from cqp_deploy.training.loop import fit_weights
from cqp_deploy.training.schedule import Context, Schedule
from cqp_deploy.truncation import Truncation, truncate

Subtract = Literal["auto", "keep", "convert"]

_RECOVERY = Schedule(epochs=5, dropout=0.05, input_dropout=0.05)


class Stage(Record):
    """The network after one stage. `accuracy` is on the test data, and None without labels."""

    name: str
    accuracy: float | None
    inputs: int
    neurons: int
    synapses: int
    steps: int


@dataclass(frozen=True)
class Destination:
    budget: Budget
    form: Format = "lava"
    subtract: Subtract = "auto"

    def __post_init__(self) -> None:
        one_of(self.form, get_args(Format), "format")
        one_of(self.subtract, get_args(Subtract), "choice for --subtract")


@dataclass(frozen=True, eq=False)
class Deployment:
    network: Network
    chip: ChipNetwork
    placement: Placement
    fit: Fit
    truncation: Truncation
    quantization: Quantization
    stages: list[Stage]


def stage(name: str, network: Network | ChipNetwork, data: Dataset) -> Stage:
    if isinstance(network, Network):
        synapses = network.synapses
    else:
        weighted = (
            p
            for layer in network.layers
            for p in layer.projections
            if p.role in ("input", "recurrent")
        )
        synapses = sum(int(projection.weights.count_nonzero()) for projection in weighted)
    return Stage(
        name=name,
        accuracy=accuracy_if_labelled(network, data.test),
        inputs=len(network.coding.kept),
        neurons=sum(layer.size for layer in network.layers),
        synapses=synapses,
        steps=network.steps,
    )


def deploy(
    network: Network, data: Dataset, destination: Destination, context: Context
) -> Deployment:
    require_fit(estimate_fit(network, data, destination))  # before any time goes into tuning
    network = remembering_original(network)
    adapted, changes = _adapt(network, data, destination)
    stages = []
    if changes:
        adapted = _recover(network, adapted, data, context)
        stages.append(stage("adapted", adapted, data))
    truncated, truncation = truncate(adapted, data, context, retrain=_may_retrain(adapted))
    stages.append(stage("truncated", truncated, data))
    return finish(truncated, truncation, stages, data, destination, context)


def finish(
    network: Network,
    truncation: Truncation,
    stages: list[Stage],
    data: Dataset,
    destination: Destination,
    context: Context,
) -> Deployment:
    """Quantise and place a network that already has the chip's form."""
    quantized = quantize(network, data, context, fine_tune=True, netx=destination.form == "netx")
    chip = replace(quantized.chip, history=quantized.chip.history.noting(*data.notes))
    placement, fit = place_chip(chip, destination)
    require_fit(fit)
    stages = [*stages, stage("quantized", chip, data)]
    return Deployment(quantized.network, chip, placement, fit, truncation, quantized.report, stages)


def estimate_fit(network: Network, data: Dataset, destination: Destination) -> Fit:
    """The fit that `deploy` would reach, without its tuning."""
    adapted, changes = _adapt(network, data, destination)
    chip = to_chip(adapted, calibrate(adapted, data.train, destination.form == "netx"))
    return place_chip(chip, destination)[1].model_copy(update={"notes": tuple(changes)})


def _may_retrain(network: Network) -> bool:
    """Someone's own weights stay as they are unless they asked for pruning; so do the paper's."""
    return network.history.trained and network.history.recipe == "tuned"


def _adapt(network: Network, data: Dataset, destination: Destination) -> tuple[Network, list[str]]:
    keep = destination.subtract == "keep"
    if destination.subtract == "auto":
        # Stand-in input for a model that has data of its own must not change the answer.
        can_tune = data.labelled or (data.is_random and network.history.data is not None)
        keep = not (can_tune and (_may_retrain(network) or destination.form != "lava"))
    graded = destination.budget.target.chip.graded_spikes.value
    return adapt(network, data.train, graded=graded, keep_subtract=keep)


def _recover(before: Network, adapted: Network, data: Dataset, context: Context) -> Network:
    """Tune the adapted network if there are labels, and say what the adaptation cost."""
    if not data.labelled:
        same = agreement(before, adapted, data.validation)
        return adapted.noting(
            f"After those changes {same.decisions:.1%} of the decisions and {same.spikes:.1%} of "
            "the spikes are as before. With labelled --data the network would be tuned for them."
        )
    tuned = fit_weights(adapted, data.train, _RECOVERY, context, "Tuning for the chip")
    was, became, recovered = (accuracy(n, data.validation) for n in (before, adapted, tuned))
    outcome = (
        f"and tuning to {recovered:.2%}" if recovered > became else "and tuning did not raise it"
    )
    note = f"Those changes took validation accuracy from {was:.2%} to {became:.2%}, {outcome}."
    return (tuned if recovered > became else adapted).noting(note)


def place_chip(chip: ChipNetwork, destination: Destination) -> tuple[Placement, Fit]:
    budget, topology = destination.budget, chip_topology(chip)
    choices = (False, True) if destination.form == "netx" else (None,)  # one flag covers all layers
    placements = [place(topology, budget.target, sparse) for sparse in choices]
    checked = [(p, check_fit(p, budget.max_cores, budget.max_fan_in)) for p in placements]
    return min(checked, key=lambda pair: (not pair[1].fits, pair[1].cores))
