"""Choose between a layer's nearest form and its exact one, by what the nearest form loses."""

from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, replace
from functools import cache, partial

import torch

from cqp_deploy.data.dataset import Split
from cqp_deploy.hardware.costs.meter import Cost, measure
from cqp_deploy.hardware.fit.check import ChipLimits, check_fit
from cqp_deploy.hardware.fit.placement import place
from cqp_deploy.ir.network import Network
from cqp_deploy.ir.topology import Topology
from cqp_deploy.passes.adapt import Change, adapt
from cqp_deploy.passes.bursts import slowed
from cqp_deploy.passes.pools import with_pools_that_fit
from cqp_deploy.passes.quantize.audit import Agreement, agreement
from cqp_deploy.passes.quantize.rounding import estimated, rounded
from cqp_deploy.passes.remedies import Bar, Trial, Workbench
from cqp_deploy.simulation.scoring import answers_of
from cqp_deploy.support.notes import Note

_SAME_DECISIONS = Bar(-0.005)
_SAME_SPIKES = 0.9  # equal decisions on few samples, or nearly all of one class, say little
_JUDGED_SAMPLES, _PRICED_SAMPLES = 1000, 32

_Names = frozenset[str]
"""The layers that have their exact form."""
_Adapting = Callable[[_Names], tuple[Network, list[Change]]]


@dataclass(frozen=True)
class _Price:
    cost: Cost
    is_usable: bool


def adapt_by_loss(
    network: Network, bench: Workbench, limits: ChipLimits, *, keep_subtract: bool
) -> tuple[Network, list[Change]]:
    """As `adapt`. A layer whose nearest form loses something gets its exact form, if that fits."""

    adapted_from = partial(
        adapt,
        calibration=bench.data.train,
        dialect=bench.dialect,
        graded=limits.target.chip.graded_spikes.value,
        keep_subtract=keep_subtract,
        keep_decays="decays" in bench.care.keep,
    )

    def fits(folded: Network) -> bool:
        placement = place(
            Topology.of(estimated(adapted_from(folded)[0], bench.data.train, bench.dialect)),
            limits.target,
        )
        return check_fit(placement, limits.max_cores).fits

    network = with_pools_that_fit(network, limits, bench.dialect, fits)

    @cache
    def adapting(exact: _Names) -> tuple[Network, list[Change]]:
        return adapted_from(network, exact=exact)

    options = {
        change.note.facts["layer"]: change for change in adapting(frozenset())[1] if change.exact
    }
    if not options:
        return _keeping_up(network, *adapting(frozenset()), bench)
    kept = frozenset(name for name, change in options.items() if change.kept_by in bench.care.keep)
    needed, losses = _needing_exact(options, kept, adapting, bench)

    @cache
    def price(exact: _Names) -> _Price:
        return _price(adapting(exact)[0], bench, limits)

    chosen = kept
    for name in sorted(needed - kept, key=lambda name: losses[name].decisions):
        chosen |= {name} if price(chosen | {name}).is_usable else set()
    adapted, changes = adapting(chosen)
    changes = [
        replace(change, is_harmless=change.note.facts["layer"] not in needed)
        if change.exact
        else change
        for change in changes
    ]
    adapted = adapted.noting(*_notes(options, chosen, needed, losses, price))
    return _keeping_up(network, adapted, changes, bench)


def _keeping_up(
    given: Network, adapted: Network, changes: list[Change], bench: Workbench
) -> tuple[Network, list[Change]]:
    """Where neurons lost their bursts and that matters, higher thresholds may make up for it."""
    names = [
        change.note.facts["layer"]
        for change in changes
        if change.note.kind == "bursts_left_out" and not change.is_harmless
    ]
    if not names or bench.data.is_random:
        return adapted, changes
    samples = bench.data.train.spread(_JUDGED_SAMPLES)
    return slowed(adapted, names, samples, answers_of(given, samples)), changes


def _needing_exact(
    names: Collection[str], kept: _Names, adapting: _Adapting, bench: Workbench
) -> tuple[_Names, dict[str, Agreement]]:
    """From all layers exact, each in turn is given its nearest form. No labels are used."""
    samples: Split = bench.data.validation.spread(_JUDGED_SAMPLES)
    every, losses = frozenset(names), {}

    @cache
    def same(exact: _Names) -> Agreement:
        if exact == every:
            return Agreement(decisions=1.0, values=1.0, spikes=1.0)
        return agreement(adapting(exact)[0], adapting(every)[0], samples)

    trial = Trial(
        every,
        lambda exact: torch.tensor([same(exact).decisions], dtype=torch.float64),
        bench.record,
        lambda exact: same(exact).spikes >= _SAME_SPIKES,
    )
    for name in names:
        cheaper = trial.best - {name}
        losses[name] = same(cheaper)
        trial.attempt("a nearest form", None if name in kept else cheaper, _SAME_DECISIONS)
    return trial.best, losses


def _price(network: Network, bench: Workbench, limits: ChipLimits) -> _Price:
    samples = bench.data.train.spread(_PRICED_SAMPLES)
    chip = rounded(network, samples, bench.dialect)
    fit = check_fit(place(Topology.of(chip), limits.target), limits.max_cores, limits.max_fan_in)
    return _Price(measure(chip, samples, limits.target), fit.fits and bench.allows(network))


def _notes(
    options: dict[str, Change],
    chosen: _Names,
    needed: _Names,
    losses: dict[str, Agreement],
    price: Callable[[_Names], _Price],
) -> Iterator[Note]:
    for name, change in options.items():
        exact, nearest = price(chosen | {name}).cost, price(chosen - {name}).cost
        factor = exact.dynamic_joules / (nearest.dynamic_joules or 1.0)
        costs = Note("costs_of_forms", exact=exact.cores, nearest=nearest.cores, factor=factor)
        exact_form, same = change.exact, losses[name]
        if name in chosen:
            yield Note("exact_form_taken", layer=name, exact=exact_form, same=same, costs=costs)
        else:
            yield Note(
                "exact_form_too_large" if name in needed else "nearest_form_serves",
                layer=name,
                exact=exact_form,
                same=same,
                costs=costs,
            )
