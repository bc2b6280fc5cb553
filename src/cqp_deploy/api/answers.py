"""Run a model or a bundle on data."""

from typing import Any

from typing_extensions import Unpack

from cqp_deploy.api import arguments, subjects
from cqp_deploy.api.arguments import DataLike, ModelLike
from cqp_deploy.backends.bundle import open_bundle
from cqp_deploy.flow.sources import data_for, open_model, ours_or_as_given
from cqp_deploy.importers.options import ModelOptions, Options
from cqp_deploy.ir.chip import ChipNetwork
from cqp_deploy.ir.network import Network
from cqp_deploy.reporting.results import Evaluation, Prediction
from cqp_deploy.simulation.scoring import answers_of, metrics_of
from cqp_deploy.support.errors import InputError


def evaluate(
    model: ModelLike | None = None, *, data: DataLike = None, **options: Unpack[ModelOptions]
) -> Evaluation:
    """The score of a model in floating point, or of a bundle in the chip's integers.

    Data with a test split is scored on that; the model's own on what was held out; any other whole.
    """
    given, _ = arguments.checked(options)
    subject = subjects.model_or_bundle(model, data, given)
    network: Network | ChipNetwork
    if subject.bundle:
        bundle = open_bundle(subject.bundle)
        network, baseline = bundle.chip, bundle.baseline
        dataset = data_for(network, subject.data, given, "scoring")
    else:
        network, dataset = open_model(subject.model, subject.data, given, purpose="scoring")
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
        **arguments.remarks(network, dataset, baseline),
    )


def predict(
    model: ModelLike | None = None, *, data: DataLike = None, **options: Unpack[ModelOptions]
) -> Prediction:
    """The answer for every sample, in the data's own order. A bundle answers in the chip's integers."""
    given, _ = arguments.checked(options)
    subject = subjects.model_or_bundle(model, data, given)
    network = (
        open_bundle(subject.bundle).chip if subject.bundle else _opened(subject.model, data, given)
    )
    dataset = data_for(network, data, given, "predicting")
    if dataset.is_random:
        raise InputError(
            "There is nothing to answer: the model has no data of its own.", "Pass --data."
        )
    subject.announce(dataset)
    return Prediction(
        predictions=_answers(network, answers_of(network, dataset.test).tolist()),
        names=dataset.sample_names,
        **arguments.remarks(network, dataset),
    )


def _opened(model: Any, data: DataLike, options: Options) -> Network:
    """Labels show how a foreign model is to be read. If they cannot be used, they are not needed."""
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
