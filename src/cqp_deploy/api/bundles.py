"""Check a fit, verify and price a bundle, and show a report again."""

from __future__ import annotations

import math
import os
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from cqp_deploy.support.errors import InputError

if TYPE_CHECKING:
    from collections.abc import Sequence

    from typing_extensions import Unpack

    from cqp_deploy.backends.verification import Verification
    from cqp_deploy.flow.deployment import Subtract
    from cqp_deploy.flow.subjects import BundleLike, DataLike, ModelLike, PathLike, SampleCount
    from cqp_deploy.hardware.costs.energy import EnergyReport
    from cqp_deploy.hardware.fit.check import Fit
    from cqp_deploy.importers.options import ModelOptions
    from cqp_deploy.ir.history import Gaps
    from cqp_deploy.reporting.results import Report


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
    from cqp_deploy.backends.bundle import open_bundle
    from cqp_deploy.flow import sources, subjects
    from cqp_deploy.flow.deployment import ExportSettings, estimate_fit, place_chip
    from cqp_deploy.hardware.chip_limits import ChipLimits
    from cqp_deploy.hardware.loading import load_target, with_chips

    subject = subjects.model_or_bundle(model, data, options)
    bundle = open_bundle(subject.bundle) if subject.bundle else None
    if bundle and target is None:
        chosen = with_chips(bundle.manifest.target, chips)
    else:
        chosen = load_target("loihi2" if target is None else target, chips)
    limits = ChipLimits(chosen, max_cores, max_fan_in)
    if bundle:
        subject.announce(None)
        return place_chip(bundle.chip, ExportSettings(limits, bundle.manifest.format))[1]
    network, dataset = sources.open_model(
        subject.model, subject.data, subject.options, needs_data=False
    )
    subject.announce(None if dataset.is_random else dataset)
    fit = estimate_fit(network, dataset, ExportSettings(limits, subtract=subtract))
    # Omit the note on random input for a model with data of its own: it barely affects the fit.
    about_data = dataset.notes if network.history.data is None or data is not None else ()
    return fit.model_copy(update={"notes": (*network.history.notes, *about_data, *fit.notes)})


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
    from cqp_deploy.backends.lava.verify import environment
    from cqp_deploy.flow import subjects
    from cqp_deploy.flow.verdict import renumbered
    from cqp_deploy.review.answers import review

    if timeout is not None and not 0 < timeout < math.inf:
        raise InputError(f"--timeout is {timeout}.", "Give a number of seconds above 0.")
    subject = subjects.bundle_or_latest(
        bundle, data, label_column=label_column, text_encoding=text_encoding, gaps=gaps, seed=seed
    )
    count = subjects.sample_count(samples)
    opened, dataset = subject.open_bundle()
    if samples is None:
        count = opened.backend.usual_samples(opened.chip)
    python = None if lava_python is None else environment.lava_python(Path(lava_python))
    subject.announce(dataset)
    test, dataset = dataset.test, replace(dataset, test=dataset.test.spread(count))
    in_lava = opened.backend.run(opened, dataset.test, python, timeout, trust_program)
    found, _ = renumbered(*in_lava, test, count)
    # On random input, skip the comparison with the baseline: pruning kept only what real data needs.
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
    from cqp_deploy.flow import publishing, subjects
    from cqp_deploy.hardware.costs.energy import estimate_energy
    from cqp_deploy.hardware.loading import load_profile

    names = [profiles] if isinstance(profiles, str | os.PathLike) else profiles or ()
    chosen = [load_profile(name) for name in names]
    subject = subjects.bundle_or_latest(
        bundle, data, label_column=label_column, text_encoding=text_encoding, gaps=gaps, seed=seed
    )
    count = subjects.sample_count(samples)
    opened, dataset = subject.open_bundle()
    subject.announce(dataset)
    found = estimate_energy(
        opened.chip,
        opened.baseline,
        dataset.test.spread(count),
        chosen or publishing.all_profiles(opened.manifest.target),
        opened.manifest.sparse,
    )
    changed = [f"{name} has changed since the export." for name in opened.changed_files()]
    return found.model_copy(update={"notes": (*dataset.notes, *changed)})


def report(
    folder: PathLike | None = None, *, out: PathLike | None = None, force: bool = False
) -> Report:
    """Rebuild the HTML page from the report.json that `run` or `optimize` wrote."""
    from cqp_deploy.flow import latest, publishing

    place = latest.latest_report() if folder is None else Path(folder)
    return publishing.rebuild_page(place, None if out is None else Path(out), force)
