"""The functions that look at a model or a bundle, run it on data, or look at this machine."""

import math
import os
import platform
import subprocess
import tempfile
from collections.abc import Sequence
from dataclasses import replace
from importlib.metadata import version
from pathlib import Path
from typing import Any

from torch import Tensor
from typing_extensions import Unpack

from cqp_deploy.backends.bundle import open_bundle
from cqp_deploy.backends.lava.verify import environment
from cqp_deploy.backends.verification import Verification
from cqp_deploy.data.dataset import Split
from cqp_deploy.flow import subjects, verdict
from cqp_deploy.flow.deployment import ExportSettings, Subtract, estimate_fit, place_chip
from cqp_deploy.flow.sources import data_for, open_model, ours_or_as_given
from cqp_deploy.flow.subjects import BundleLike, DataLike, ModelLike, PathLike, SampleCount
from cqp_deploy.hardware.costs.energy import EnergyReport
from cqp_deploy.hardware.costs.power import checked_rate
from cqp_deploy.hardware.fit.check import ChipLimits, Fit, edges_into
from cqp_deploy.hardware.loading import BUILT_IN, load_profile, load_target, with_chips
from cqp_deploy.hardware.profile import Profile
from cqp_deploy.importers.options import ModelOptions, Options
from cqp_deploy.ir.chip import ChipNetwork
from cqp_deploy.ir.history import Gaps
from cqp_deploy.ir.network import Layer, Network
from cqp_deploy.ir.neurons.stored import kind_name
from cqp_deploy.passes.prune.columns import column_sparsity
from cqp_deploy.reporting.chaining import carrying
from cqp_deploy.reporting.results import (
    Diagnosis,
    Evaluation,
    Finding,
    Inspection,
    LayerSummary,
    Prediction,
)
from cqp_deploy.simulation.scoring import answers_of, metrics_of
from cqp_deploy.simulation.streams import step_answers
from cqp_deploy.support.errors import InputError, SetupError
from cqp_deploy.support.files import cache_folder

_REVIEWED_SAMPLES = 2000
_PROBE = (
    "import importlib.metadata as m, lava.proc.lif.process, lava.utils.loihi as l;"
    "print(m.version('lava-nc'), l.is_installed())"
)


def evaluate(
    model: ModelLike | None = None,
    *,
    data: DataLike = None,
    rate: float | None = None,
    **options: Unpack[ModelOptions],
) -> Evaluation:
    """Score a model or a bundle. A model runs in floating point, and a bundle in the chip's integers.

    If the data has a test split, that is scored. Of the model's own data, the samples that were held
    out are scored. Any other data is scored whole.
    """
    subject = subjects.model_or_bundle(model, data, options)
    rate = checked_rate(rate)
    network: Network | ChipNetwork
    if subject.bundle:
        bundle, dataset = subject.open_bundle()
        network, baseline = bundle.chip, bundle.baseline
    else:
        network, dataset = open_model(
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
    ).at_rate(rate, network)


def predict(
    model: ModelLike | None = None, *, data: DataLike = None, **options: Unpack[ModelOptions]
) -> Prediction:
    """Give the answer for every sample, in the data's own order. A bundle answers in integers."""
    subject = subjects.model_or_bundle(model, data, options)
    given = subject.options
    bundle = open_bundle(subject.bundle) if subject.bundle else None
    network = bundle.chip if bundle else _opened(subject.model, data, given)
    dataset = data_for(network, data, given, "predicting")
    if dataset.is_random:
        raise InputError(
            "There is nothing to answer: the model has no data of its own.", "Pass --data."
        )
    subject.announce(dataset)
    network = network.lasting(dataset.steps)
    before = bundle.baseline.lasting(dataset.steps) if bundle else None
    # These samples may be unlike those of the export, so some are also run in the bundle's original.
    some = replace(dataset, test=dataset.test.spread(_REVIEWED_SAMPLES))
    return Prediction(
        predictions=_predictions(network, dataset.test),
        names=dataset.sample_names,
        **verdict.remarks(network, some, before),
    )


def inspect(model: ModelLike | None = None, **options: Unpack[ModelOptions]) -> Inspection:
    """Show a model's layers, and what was assumed for it."""
    subject = subjects.model_or_latest(model, None, options)
    network, _ = open_model(subject.model, None, subject.options, needs_data=False)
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


def check(
    model: ModelLike | None = None,
    *,
    target: PathLike | None = None,
    chips: int | None = None,
    data: DataLike = None,
    max_cores: int | None = None,
    max_fan_in: int | None = None,
    subtract: Subtract = "auto",
    **options: Unpack[ModelOptions],
) -> Fit:
    """Estimate whether a model or a bundle fits, core by core.

    The target is, by default, a bundle's own, and Loihi 2 for a model.
    """
    subject = subjects.model_or_bundle(model, data, options)
    bundle = open_bundle(subject.bundle, "measuring") if subject.bundle else None
    if bundle and target is None:
        chosen = with_chips(bundle.manifest.target, chips)
    else:
        chosen = load_target("loihi2" if target is None else target, chips)
    limits = ChipLimits(chosen, max_cores, max_fan_in)
    if bundle:
        subject.announce(None)
        _, fit = place_chip(bundle.chip, ExportSettings(limits, bundle.manifest.format))
        return fit.model_copy(update={"notes": (*fit.notes, *bundle.warnings)})
    network, dataset = open_model(subject.model, subject.data, subject.options, needs_data=False)
    subject.announce(None if dataset.is_random else dataset)
    fit = estimate_fit(network, dataset, ExportSettings(limits, subtract=subtract))
    # Omit the note on random input for a model with data of its own: it barely affects the fit.
    history = network.history
    about_data = (
        (*dataset.notes, *dataset.doubts) if history.data is None or data is not None else ()
    )
    notes = (*history.notes, *history.doubts, *about_data, *fit.notes)
    return fit.model_copy(update={"notes": tuple(dict.fromkeys(notes))})


def verify(
    bundle: BundleLike | None = None,
    *,
    data: DataLike = None,
    samples: SampleCount = None,
    lava_python: PathLike | None = None,
    timeout: float | None = None,
    trust_program: bool = False,
    label_column: str | None = None,
    text_encoding: str | None = None,
    gaps: Gaps | None = None,
    seed: int = 0,
) -> Verification:
    """Compare every spike of a bundle, in Lava or in C, with PyTorch's."""
    if timeout is not None and not 0 < timeout < math.inf:
        raise InputError(f"--timeout is {timeout}.", "Give a number of seconds above 0.")
    subject = subjects.bundle_or_latest(
        bundle, data, label_column=label_column, text_encoding=text_encoding, gaps=gaps, seed=seed
    )
    count = subjects.sample_count(samples)
    opened, dataset = subject.open_bundle("verifying")
    if samples is None:
        count = opened.backend.usual_samples(opened.chip)
    python = None if lava_python is None else environment.lava_python(Path(lava_python))
    subject.announce(dataset)
    test, dataset = dataset.test, replace(dataset, test=dataset.test.spread(count))
    in_lava = opened.backend.run(opened, dataset.test, python, timeout, trust_program)
    found, _ = verdict.renumbered(*in_lava, test, count)
    # On random input, skip the comparison with the baseline: pruning kept only what real data needs.
    baseline = None if dataset.is_random else opened.baseline
    reviewed = verdict.review_stored(opened.chip, dataset, baseline)
    outcome = {"passed": found.passed and reviewed.passed, "warnings": reviewed.warnings}
    return found.model_copy(update=outcome | {"notes": reviewed.among(dataset.notes)})


def energy(
    bundle: BundleLike | None = None,
    *,
    data: DataLike = None,
    profiles: Sequence[PathLike] | PathLike | None = None,
    rate: float | None = None,
    samples: SampleCount = None,
    label_column: str | None = None,
    text_encoding: str | None = None,
    gaps: Gaps | None = None,
    seed: int = 0,
) -> EnergyReport:
    """Estimate a bundle's energy, from the operations that it takes on test data."""
    names = [profiles] if isinstance(profiles, str | os.PathLike) else profiles or ()
    chosen, rate = [load_profile(name) for name in names], checked_rate(rate)
    subject = subjects.bundle_or_latest(
        bundle, data, label_column=label_column, text_encoding=text_encoding, gaps=gaps, seed=seed
    )
    count = subjects.sample_count(samples)
    opened, dataset = subject.open_bundle("measuring")
    subject.announce(dataset)
    found = verdict.price(opened, dataset.test.spread(count), chosen, rate)
    return found.model_copy(update={"notes": (*dataset.notes, *dataset.doubts, *opened.warnings)})


def profiles(*names: PathLike) -> list[Profile]:
    """List the hardware profiles. Those that you name are checked, and shown with their figures."""
    return [load_profile(name) for name in names or BUILT_IN]


def doctor(*, lava_python: PathLike | None = None) -> Diagnosis:
    """Set up Lava if need be, and check that it runs."""
    ours = ", ".join(f"{name} {version(name)}" for name in ("cqp-deploy", "torch", "numba"))
    findings = [
        Finding(name="Python", ok=True, detail=f"{platform.python_version()}, with {ours}"),
        Finding(name="Cache", ok=True, detail=str(cache_folder())),
    ]
    try:
        python = environment.lava_python(None if lava_python is None else Path(lava_python))
        findings += _lava_findings(python)
    except SetupError as error:
        detail = f"{error} Until then, all commands but run, optimize and verify work."
        findings.append(Finding(name="Lava", ok=False, detail=detail))
    return Diagnosis(ok=all(finding.ok for finding in findings), findings=findings)


def _opened(model: Any, data: DataLike, options: Options) -> Network:
    """Labels show how a foreign model is to be read. If they cannot be used, they are not needed."""
    model = ours_or_as_given(model)
    if isinstance(model, Network) and not options.readout:
        return open_model(model, None, options, needs_data=False)[0]
    try:
        return open_model(model, data, options, needs_data=False)[0]
    except InputError:
        return open_model(model, data, options, needs_data=False, purpose="predicting")[0]


def _predictions(network: Network | ChipNetwork, split: Split) -> list[Any]:
    if not (network.stream or network.readout.classifies_steps):
        return _answers(network, answers_of(network, split).tolist())
    # Each step of a stream is answered as a sample of its own would be.
    by_step = step_answers(network, split) if network.stream else answers_of(network, split)
    ends = [split.inputs.shape[1]] * len(split) if split.lengths is None else split.lengths
    unpadded = [series[:end].tolist() for series, end in zip(by_step, ends, strict=True)]
    if network.readout.over_time == "each":
        return _answers(network, unpadded)
    return [_answers(network, series) for series in unpadded]


def _answers(network: Network | ChipNetwork, found: list[Any]) -> list[Any]:
    names = network.history.class_names
    if network.readout.regression:
        is_single = network.outputs == 1 and network.readout.over_time != "each"
        return [values[0] for values in found] if is_single else found
    is_numbered = all(
        name.removeprefix("-").isdecimal() and str(int(name)) == name for name in names
    )
    labels = list(map(int, names)) if is_numbered else names
    if names and network.readout.classifies_steps:
        return [[labels[answer] for answer in series] for series in found]
    return [labels[answer] for answer in found] if names else found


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
        fires=layer.sends != "nothing",
        graded=layer.sends == "value",
        reset=layer.listing.reset,
        synaptic_decay=span(layer.listing.synaptic_decay),
        membrane_decay=span(layer.listing.membrane_decay),
        threshold=span(layer.listing.threshold),
        kind=kind_name(layer.neuron),
    )


def _lava_findings(python: Path) -> list[Finding]:
    """The version of Lava in `python`, and whether Intel's extension is there too."""
    try:
        with tempfile.TemporaryDirectory() as empty:
            done = subprocess.run(
                [python, "-c", _PROBE], capture_output=True, text=True, timeout=120, cwd=empty
            )
    except (OSError, subprocess.TimeoutExpired) as error:
        raise SetupError(f"{python} does not run ({error}).", environment.REMEDY) from error
    if done.returncode or len(done.stdout.split()) < 2:
        reason = (done.stderr.strip().splitlines() or ["no output"])[-1]
        remedy = f"If it is in {cache_folder()}, delete its folder. {environment.REMEDY}"
        raise SetupError(f"{python} cannot import Lava ({reason}).", remedy)
    lava_version, installed = done.stdout.split()[-2:]
    extension = "found" if installed == "True" else "not installed, and only needed for a real chip"
    return [
        Finding(name="Lava", ok=True, detail=f"lava-nc {lava_version} in {python}"),
        Finding(name="Intel's extension", ok=True, detail=extension),
    ]
