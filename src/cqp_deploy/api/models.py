"""Make, prune and look at float models."""

from contextlib import nullcontext
from pathlib import Path
from typing import get_args

from torch import Tensor
from typing_extensions import Unpack

from cqp_deploy.api import arguments, subjects
from cqp_deploy.api.arguments import DataLike, Hidden, ModelLike, PathLike
from cqp_deploy.flow.deployment import ExportSettings, estimate_fit
from cqp_deploy.flow.latest import PRUNED, TRAINED
from cqp_deploy.flow.rescue import rescuing
from cqp_deploy.flow.sources import open_model, open_untrained
from cqp_deploy.hardware.chip_limits import ChipLimits
from cqp_deploy.hardware.fit.check import edges_into
from cqp_deploy.hardware.loading import load_target
from cqp_deploy.importers.options import ModelOptions, one_of
from cqp_deploy.ir.network import Layer, Network
from cqp_deploy.ir.storage import save_network
from cqp_deploy.passes.prune.columns import column_sparsity
from cqp_deploy.passes.prune.plan import Method, PruningPlan
from cqp_deploy.passes.prune.prune import prune_network
from cqp_deploy.reporting.chaining import Made, carrying
from cqp_deploy.reporting.results import Inspection, LayerSummary, Pruning, Training
from cqp_deploy.simulation.dynamics import Surrogate
from cqp_deploy.simulation.scoring import metrics_of
from cqp_deploy.support import ownership
from cqp_deploy.support.errors import InputError
from cqp_deploy.training.architecture import NeuronKind
from cqp_deploy.training.schedule import Recipe


def train(
    *,
    data: DataLike = None,
    out: PathLike = TRAINED,
    hidden: Hidden | None = None,
    neurons: NeuronKind | None = None,
    epochs: int | None = None,
    recipe: Recipe = "tuned",
    surrogate: Surrogate = "atan",
    force: bool = False,
    **options: Unpack[ModelOptions],
) -> Training:
    """Train the paper's network, or one with `hidden` layers such as "12c5,p2,128", and save it."""
    given, settings = arguments.checked(options, surrogate)
    if epochs is not None and epochs < 1:
        raise InputError(f"--epochs is {epochs}.", "Use 1 or more.")
    network, dataset = open_untrained(
        data, given, one_of(recipe, get_args(Recipe), "recipe"), hidden, neurons
    )
    ownership.claim(Path(out), ownership.MODEL, force)
    network = arguments.trained(network, dataset, settings, Path(out).parent, epochs)
    save_network(network, Path(out))
    result = Training(
        **metrics_of(network, dataset.test),
        validation_accuracy=metrics_of(network, dataset.validation).get("accuracy"),
        samples=len(dataset.test),
        model=Path(out),
        **arguments.remarks(network, dataset),
    )
    return carrying(result, Made.of(network, dataset))


def prune(
    model: ModelLike | None = None,
    *,
    data: DataLike = None,
    sparsity: float | None = None,
    out: PathLike = PRUNED,
    method: Method = "cqp",
    recipe: Recipe = "tuned",
    max_fan_in: int | None = None,
    max_cores: int | None = None,
    target: PathLike = "loihi2",
    chips: int | None = None,
    alpha: float = 1.0,
    tau: float | None = None,
    qp_lambda: float | None = None,
    one_shot: bool = False,
    zombie_guard: bool = True,
    surrogate: Surrogate = "atan",
    epochs: int | None = None,
    hidden: Hidden | None = None,
    force: bool = False,
    **options: Unpack[ModelOptions],
) -> Pruning:
    """Remove a share of the inputs, and as many synapses as the limits need.

    Without a model, it takes the last one made here; or trains one, if there is none for this data.
    """
    given, settings = arguments.checked(options, surrogate)
    limits = ChipLimits(load_target(target, chips), max_cores, max_fan_in)
    share = (0.0 if limits.is_set else arguments.DEFAULT_SPARSITY) if sparsity is None else sparsity
    plan = PruningPlan(share, method, recipe, alpha, tau, qp_lambda, one_shot, zombie_guard, epochs)
    subject = subjects.model_to_prune(model, data, given, hidden is not None or recipe == "paper")
    dense, dataset = subjects.open_any(subject, given, recipe, hidden)
    limits.check_depth(dense)
    ownership.claim(Path(out), ownership.MODEL, force)
    subject.announce(dataset)
    folder = Path(out).parent
    dense = arguments.trained(dense, dataset, settings, folder) if subject.is_new else dense
    with rescuing(dense, folder) if subject.is_new else nullcontext():
        pruned = prune_network(dense, dataset.train, plan, limits, settings)
    network = pruned.network
    save_network(network, Path(out))
    result = Pruning(
        **metrics_of(network, dataset.test),
        column_sparsity=column_sparsity(network),
        max_fan_in=network.max_fan_in,
        dense_accuracy=metrics_of(network.baseline, dataset.test).get("accuracy"),
        weight_sparsity=1
        - _weights(network, present=True) / _weights(network.baseline, present=False),
        inputs=len(network.coding.kept),
        cores=estimate_fit(network, dataset, ExportSettings(limits)).cores,
        zombie_weights=pruned.zombie_weights,
        qp=pruned.qp,
        model=Path(out),
        **arguments.remarks(network, dataset, network.baseline),
    )
    return carrying(result, Made.of(network, dataset))


def inspect(model: ModelLike | None = None, **options: Unpack[ModelOptions]) -> Inspection:
    """Describe a model as it is read, with every assumption made for it."""
    given, _ = arguments.checked(options)
    subject = subjects.model_or_latest(model, None, given)
    network, _ = open_model(subject.model, None, given, needs_data=False)
    subject.announce(None)
    result = Inspection(
        origin=network.history.imported_from or "trained by cqp-deploy",
        data=network.history.data,
        encoding=network.coding.encoding,
        sample_shape=network.coding.sample_shape,
        inputs=len(network.coding.kept),
        column_sparsity=column_sparsity(network),
        max_fan_in=network.max_fan_in,
        steps=network.steps,
        readout=network.readout.description,
        class_names=network.history.class_names,
        layers=list(map(_summary, network.layers)),
        notes=(*network.history.notes, *network.history.doubts),
    )
    return carrying(result, Made.of(network, subject.data))


def _weights(network: Network, present: bool) -> int:
    matrices = [layer.matrix for layer in network.layers]
    return max(1, sum(int(m.count_nonzero()) if present else m.numel() for m in matrices))


def _summary(layer: Layer) -> LayerSummary:
    def span(values: Tensor) -> tuple[float, float]:
        return round(float(values.min()), 6), round(float(values.max()), 6)

    return LayerSummary(
        name=layer.name,
        inputs=layer.incoming[0].pattern.sources,
        shape=layer.shape,
        incoming=edges_into(layer),
        neurons=layer.size,
        synapses=layer.synapses,
        max_fan_in=int(layer.fan_in.max()),
        recurrent=layer.is_recurrent,
        fires=layer.neurons.fires,
        graded=layer.graded,
        reset=layer.neurons.reset,
        synaptic_decay=span(layer.neurons.synaptic_decay),
        membrane_decay=span(layer.neurons.membrane_decay),
        threshold=span(layer.neurons.threshold),
    )
