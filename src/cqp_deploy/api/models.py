"""Look at a model, or run a model or a bundle on data."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from cqp_deploy.support.errors import InputError

if TYPE_CHECKING:
    from torch import Tensor
    from typing_extensions import Unpack

    from cqp_deploy.flow.subjects import DataLike, ModelLike
    from cqp_deploy.importers.options import ModelOptions, Options
    from cqp_deploy.ir.chip import ChipNetwork
    from cqp_deploy.ir.network import Layer, Network
    from cqp_deploy.reporting.results import Evaluation, Inspection, LayerSummary, Prediction


def evaluate(
    model: ModelLike | None = None, *, data: DataLike = None, **options: Unpack[ModelOptions]
) -> Evaluation:
    """The score of a model in floating point, or of a bundle in the chip's integers.

    Data with a test split is scored on that; the model's own on what was held out; any other whole.
    """
    from cqp_deploy.flow import sources, subjects, verdict
    from cqp_deploy.reporting.results import Evaluation
    from cqp_deploy.simulation.scoring import metrics_of

    subject = subjects.model_or_bundle(model, data, options)
    network: Network | ChipNetwork
    if subject.bundle:
        bundle, dataset = subject.open_bundle()
        network, baseline = bundle.chip, bundle.baseline
    else:
        network, dataset = sources.open_model(
            subject.model, subject.data, subject.options, purpose="scoring"
        )
        baseline = network.baseline
    if dataset.test.labels is None:
        raise InputError(
            "There are no labels to score the model against.",
            "Pass labelled --data, or use `predict`.",
        )
    subject.announce(dataset)
    return Evaluation(
        **metrics_of(network, dataset.test),
        samples=len(dataset.test),
        **verdict.remarks(network, dataset, baseline),
    )


def predict(
    model: ModelLike | None = None, *, data: DataLike = None, **options: Unpack[ModelOptions]
) -> Prediction:
    """The answer for every sample, in the data's own order. A bundle answers in the chip's integers."""
    from cqp_deploy.backends.bundle import open_bundle
    from cqp_deploy.flow import sources, subjects, verdict
    from cqp_deploy.reporting.results import Prediction
    from cqp_deploy.simulation.scoring import answers_of

    subject = subjects.model_or_bundle(model, data, options)
    given = subject.options
    network = (
        open_bundle(subject.bundle).chip if subject.bundle else _opened(subject.model, data, given)
    )
    dataset = sources.data_for(network, data, given, "predicting")
    if dataset.is_random:
        raise InputError(
            "There is nothing to answer: the model has no data of its own.", "Pass --data."
        )
    subject.announce(dataset)
    return Prediction(
        predictions=_answers(network, answers_of(network, dataset.test).tolist()),
        names=dataset.sample_names,
        **verdict.remarks(network, dataset),
    )


def inspect(model: ModelLike | None = None, **options: Unpack[ModelOptions]) -> Inspection:
    """Describe a model as it is read, with every assumption made for it."""
    from cqp_deploy.flow import sources, subjects
    from cqp_deploy.passes.prune.columns import column_sparsity
    from cqp_deploy.reporting.chaining import carrying
    from cqp_deploy.reporting.results import Inspection

    subject = subjects.model_or_latest(model, None, options)
    network, _ = sources.open_model(subject.model, None, subject.options, needs_data=False)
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
    return carrying(result, network, subject.data)


def _opened(model: Any, data: DataLike, options: Options) -> Network:
    """Labels show how a foreign model is to be read. If they cannot be used, they are not needed."""
    from cqp_deploy.flow.sources import open_model, ours_or_as_given
    from cqp_deploy.ir.network import Network

    model = ours_or_as_given(model)
    if isinstance(model, Network) and not options.readout:
        return open_model(model, None, options, needs_data=False)[0]
    try:
        return open_model(model, data, options, needs_data=False)[0]
    except InputError:
        return open_model(model, data, options, needs_data=False, purpose="predicting")[0]


def _answers(network: Network | ChipNetwork, found: list[Any]) -> list[Any]:
    names = network.history.class_names
    if network.readout.regression:
        is_single = network.outputs == 1 and network.readout.over_time != "each"
        return [values[0] for values in found] if is_single else found
    is_numbered = all(
        name.removeprefix("-").isdecimal() and str(int(name)) == name for name in names
    )
    labels = list(map(int, names)) if is_numbered else names
    return [labels[answer] for answer in found] if names else found


def _summary(layer: Layer) -> LayerSummary:
    from cqp_deploy.hardware.fit.check import edges_into
    from cqp_deploy.reporting.results import LayerSummary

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
        fires=layer.sends != "nothing",
        graded=layer.sends == "value",
        reset=layer.listing.reset,
        synaptic_decay=span(layer.listing.synaptic_decay),
        membrane_decay=span(layer.listing.membrane_decay),
        threshold=span(layer.listing.threshold),
    )
