"""Check a model's fit, export it, and verify and price the bundle."""

import math
import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Literal

from typing_extensions import Unpack

from cqp_deploy.api import arguments
from cqp_deploy.api.arguments import DataLike, ModelLike, PathLike
from cqp_deploy.backends.bundle import ALL_FILES, Bundle, Format, open_bundle, write_bundle
from cqp_deploy.backends.lava.verify.verify import Verification, verify_bundle
from cqp_deploy.data.dataset import Dataset, Split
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
from cqp_deploy.reporting.results import Export
from cqp_deploy.review.answers import review
from cqp_deploy.review.rounding import under_chip_rule
from cqp_deploy.simulation.scoring import Scored
from cqp_deploy.support.errors import InputError
from cqp_deploy.support.files import atomic_folder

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
    folder = arguments.bundle_in(model, given)
    bundle = open_bundle(folder) if folder else None
    if bundle and target is None:
        chosen = with_chips(bundle.manifest.target, chips)
    else:
        chosen = load_target("loihi2" if target is None else target, chips)
    limits = ChipLimits(chosen, max_cores, max_fan_in)
    if bundle:
        return place_chip(bundle.chip, ExportSettings(limits, bundle.manifest.format))[1]
    network, dataset = open_model(
        arguments.model_or_latest(model, given), data, given, needs_data=False
    )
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
    **options: Unpack[ModelOptions],
) -> Export:
    """Drop the steps that barely change the answer, quantise, and write a bundle, if it fits."""
    given, settings = arguments.checked(options)
    limits = ChipLimits(load_target(target, chips), max_cores)
    export_settings = ExportSettings(limits, format, subtract, objective)
    network, dataset = open_model(arguments.model_or_latest(model, given), data, given)
    with atomic_folder(Path(out), ALL_FILES) as staged:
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
    return Export(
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


def verify(
    bundle: PathLike = "bundle",
    *,
    data: DataLike = None,
    samples: int | Literal["all"] | None = None,
    lava_python: PathLike | None = None,
    timeout: float | None = None,
    trust_program: bool = False,
    label_column: str | None = None,
    seed: int = 0,
) -> Verification:
    """Run a bundle in real Lava, and compare every spike with PyTorch's. See `passed`."""
    if timeout is not None and not 0 < timeout < math.inf:
        raise InputError(f"--timeout is {timeout}.", "Give a number of seconds above 0.")
    opened, dataset = _open(bundle, data, label_column, seed)
    if samples is None and opened.manifest.format == "netx":
        samples = _NETX_CONV_SAMPLES if has_kernels(opened.chip.layers) else _NETX_SAMPLES
    python = None if lava_python is None else Path(lava_python)
    dataset = replace(dataset, test=_first(dataset.test, samples))
    found, _ = verify_bundle(opened, dataset.test, python, timeout, trust_program)
    # A pruned network owes its original nothing on random input.
    reviewed = review(opened.chip, dataset, None if dataset.is_random else opened.baseline)
    verdict = {"passed": found.passed and reviewed.passed, "warnings": reviewed.warnings}
    return found.model_copy(update=verdict | {"notes": reviewed.among(dataset.notes)})


def energy(
    bundle: PathLike = "bundle",
    *,
    data: DataLike = None,
    profiles: Sequence[PathLike] | PathLike | None = None,
    samples: int | Literal["all"] | None = None,
    label_column: str | None = None,
    seed: int = 0,
) -> EnergyReport:
    """Count a bundle's operations on test data, and price them on each profile; by default, on all."""
    names = [profiles] if isinstance(profiles, str | os.PathLike) else profiles or ()
    chosen = [load_profile(name) for name in names]
    opened, dataset = _open(bundle, data, label_column, seed)
    found = estimate_energy(
        opened.chip,
        opened.baseline,
        _first(dataset.test, samples),
        chosen or all_profiles(opened.manifest.target),
        opened.manifest.sparse,
    )
    changed = [f"{name} has changed since the export." for name in opened.changed_files()]
    return found.model_copy(update={"notes": (*dataset.notes, *changed)})


def _open(
    path: PathLike, data: DataLike, label_column: str | None, seed: int
) -> tuple[Bundle, Dataset]:
    bundle = open_bundle(Path(path))
    options = Options.of({"label_column": label_column, "seed": seed})
    return bundle, data_for(bundle.chip, data, options)


def _first(split: Split, samples: int | str | None) -> Split:
    if samples in (None, "all"):
        return split
    if not isinstance(samples, int) or samples < 1:
        raise InputError(f"--samples is '{samples}'.", "Give a number from 1 up, or 'all'.")
    return split.select(slice(samples))
