"""Check a model's fit, export it, and verify and price the bundle."""

import math
import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from typing_extensions import Unpack

from cqp_deploy.api import arguments, subjects
from cqp_deploy.api.arguments import BundleLike, DataLike, ModelLike, PathLike, SampleCount
from cqp_deploy.backends.bundle import (
    Bundle,
    Format,
    check_replaceable,
    open_bundle,
    replacing,
    write_bundle,
)
from cqp_deploy.backends.lava.verify import environment
from cqp_deploy.backends.lava.verify.verify import Verification, verify_bundle
from cqp_deploy.data.dataset import Dataset
from cqp_deploy.flow.deployment import (
    ExportSettings,
    Subtract,
    deploy,
    estimate_fit,
    place_chip,
    stage,
)
from cqp_deploy.flow.publishing import all_profiles
from cqp_deploy.flow.sources import data_for, open_model
from cqp_deploy.flow.verdict import review_of
from cqp_deploy.hardware.chip_limits import ChipLimits
from cqp_deploy.hardware.costs.energy import EnergyReport, estimate_energy
from cqp_deploy.hardware.costs.objective import Objective
from cqp_deploy.hardware.fit.check import Fit
from cqp_deploy.hardware.loading import load_profile, load_target, with_chips
from cqp_deploy.importers.options import ModelOptions, Options
from cqp_deploy.ir.graph import has_kernels
from cqp_deploy.ir.history import Gaps
from cqp_deploy.reporting.chaining import Made, carrying
from cqp_deploy.reporting.results import Export
from cqp_deploy.review.answers import review
from cqp_deploy.review.rounding import under_chip_rule
from cqp_deploy.simulation.scoring import Scored
from cqp_deploy.support.errors import InputError

# lava-dl builds one graph, so its samples cannot run side by side, and its Conv is slow.
_NETX_SAMPLES, _NETX_CONV_SAMPLES = 200, 16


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
    given, _ = arguments.checked(options)
    subject = subjects.model_or_bundle(model, data, given)
    bundle = open_bundle(subject.bundle) if subject.bundle else None
    if bundle and target is None:
        chosen = with_chips(bundle.manifest.target, chips)
    else:
        chosen = load_target("loihi2" if target is None else target, chips)
    limits = ChipLimits(chosen, max_cores, max_fan_in)
    if bundle:
        subject.announce(None)
        return place_chip(bundle.chip, ExportSettings(limits, bundle.manifest.format))[1]
    network, dataset = open_model(subject.model, subject.data, given, needs_data=False)
    subject.announce(None if dataset.is_random else dataset)
    fit = estimate_fit(network, dataset, ExportSettings(limits, subtract=subtract))
    # Omit the note on random input for a model with data of its own: it barely affects the fit.
    about_data = dataset.notes if network.history.data is None or data is not None else ()
    return fit.model_copy(update={"notes": (*network.history.notes, *about_data, *fit.notes)})


def export(
    model: ModelLike | None = None,
    *,
    target: PathLike = "loihi2",
    chips: int | None = None,
    data: DataLike = None,
    format: Format = "lava",
    out: PathLike = "bundle",
    subtract: Subtract = "auto",
    objective: Objective = "dynamic",
    max_cores: int | None = None,
    force: bool = False,
    **options: Unpack[ModelOptions],
) -> Export:
    """Drop the steps that barely change the answer, quantise, and write a bundle, if it fits."""
    given, settings = arguments.checked(options)
    limits = ChipLimits(load_target(target, chips), max_cores)
    export_settings = ExportSettings(limits, format, subtract, objective)
    subject = subjects.model_or_latest(model, data, given)
    network, dataset = open_model(subject.model, subject.data, given)
    check_replaceable(Path(out), force)
    with replacing(Path(out)) as staged:
        subject.announce(dataset)
        done = deploy(network, dataset, export_settings, settings)
        write_bundle(
            staged,
            done.network,
            done.chip,
            done.placement,
            format,
            settings.seed,
            dataset.train.inputs,
        )
    earlier = [stage("model", network, dataset)]
    reviewed = review_of(done, earlier, dataset)
    result = Export(
        **done.stages[-1].model_dump(include=set(Scored.model_fields)),
        passed=reviewed.passed,
        bundle=Path(out),
        format=format,
        fidelity=reviewed.fidelity,
        rounding_proof=done.chip.rounding_proof,
        chip_rule=under_chip_rule(done.chip, dataset.test, export_settings.limits.target.rule),
        warnings=reviewed.warnings,
        stages=[*earlier, *done.stages],
        truncation=done.truncation,
        quantization=done.quantization,
        spreading=done.spreading,
        fit=done.fit,
        notes=reviewed.among(done.chip.history.notes),
    )
    return carrying(result, Made.of(done.network, dataset, Path(out)))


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
    """Run a bundle in real Lava, and compare every spike with PyTorch's. See `passed`."""
    if timeout is not None and not 0 < timeout < math.inf:
        raise InputError(f"--timeout is {timeout}.", "Give a number of seconds above 0.")
    subject, count = subjects.bundle_or_latest(bundle, data), arguments.sample_count(samples)
    opened, dataset = _open(
        subject, label_column=label_column, text_encoding=text_encoding, gaps=gaps, seed=seed
    )
    if samples is None and opened.manifest.format == "netx":
        count = _NETX_CONV_SAMPLES if has_kernels(opened.chip.layers) else _NETX_SAMPLES
    python = None if lava_python is None else environment.lava_python(Path(lava_python))
    subject.announce(dataset)
    dataset = replace(dataset, test=dataset.test.select(slice(count)))
    found, _ = verify_bundle(opened, dataset.test, python, timeout, trust_program)
    # A pruned network owes its original nothing on random input.
    reviewed = review(opened.chip, dataset, None if dataset.is_random else opened.baseline)
    verdict = {"passed": found.passed and reviewed.passed, "warnings": reviewed.warnings}
    return found.model_copy(update=verdict | {"notes": reviewed.among(dataset.notes)})


def energy(
    bundle: BundleLike | None = None,
    *,
    data: DataLike = None,
    profiles: Sequence[PathLike] | PathLike | None = None,
    samples: SampleCount = None,
    label_column: str | None = None,
    text_encoding: str | None = None,
    gaps: Gaps | None = None,
    seed: int = 0,
) -> EnergyReport:
    """Count a bundle's operations on test data, and price them on each profile; by default, on all."""
    names = [profiles] if isinstance(profiles, str | os.PathLike) else profiles or ()
    chosen = [load_profile(name) for name in names]
    subject, count = subjects.bundle_or_latest(bundle, data), arguments.sample_count(samples)
    opened, dataset = _open(
        subject, label_column=label_column, text_encoding=text_encoding, gaps=gaps, seed=seed
    )
    subject.announce(dataset)
    found = estimate_energy(
        opened.chip,
        opened.baseline,
        dataset.test.select(slice(count)),
        chosen or all_profiles(opened.manifest.target),
        opened.manifest.sparse,
    )
    changed = [f"{name} has changed since the export." for name in opened.changed_files()]
    return found.model_copy(update={"notes": (*dataset.notes, *changed)})


def _open(subject: subjects.Subject, **options: Unpack[ModelOptions]) -> tuple[Bundle, Dataset]:
    assert subject.bundle
    bundle = open_bundle(subject.bundle)
    return bundle, data_for(bundle.chip, subject.data, Options.of(options), "scoring")
