"""All losses on the way from a model to its bundle, and the sentence that names the largest."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cache, cached_property
from itertools import pairwise
from typing import Literal

import torch
from torch import Tensor

from cqp_deploy.data.dataset import Dataset
from cqp_deploy.explaining.activity import LayerMatch, layer_matches
from cqp_deploy.explaining.costs import Cause, Cost, Yardstick, described
from cqp_deploy.explaining.mending import Mender, pruning_remedy
from cqp_deploy.explaining.rounding_costs import RUNS_A_LAYER, rounding_costs
from cqp_deploy.ir.chip import ChipNetwork
from cqp_deploy.ir.network import Network
from cqp_deploy.passes.adapt import Change
from cqp_deploy.passes.quantize.audit import Rounding
from cqp_deploy.passes.quantize.quantize import Quantized
from cqp_deploy.passes.quantize.ranges import CALIBRATION_SAMPLES
from cqp_deploy.passes.remedies import Workbench
from cqp_deploy.simulation.scoring import answers_of
from cqp_deploy.support.notes import Note
from cqp_deploy.support.record import Record

Measure = Literal["accuracy", "r2", "decisions", "values"]
_Stage = Literal["import", "pruning", "form", "steps", "rounding"]

_FEWEST_SAMPLES, _MOST_SAMPLES = 48, 2000
_RUNS_OF_AN_EXPORT = 4  # about how often it runs each calibration and test sample
_HARMFUL_COST, _HARMFUL_CHANGE = 0.01, 0.05
_LEADING_SHARE = 1 / 3


class Loss(Record):
    """What one decision costs before any tuning, with all else left exact.

    `cost` is in the explanation's `measure`, and `changed` is the share of the answers that change.
    `layer` is None for a decision about the whole network.
    """

    layer: str | None
    cause: Cause
    cost: float
    changed: float
    remedy: str

    @property
    def needs_remedy(self) -> bool:
        return self.cost >= _HARMFUL_COST or self.changed >= _HARMFUL_CHANGE


class Explanation(Record):
    """Without labels, the measure is the share of "decisions" that change, or 1 − R² of the "values"."""

    losses: list[Loss]
    measure: Measure
    samples: int
    layers: list[LayerMatch]


@dataclass(frozen=True, eq=False)
class Forms:
    """The float forms that a network took. `given` came from pruning or the search, if there was any.

    `adapted` has all of `changes`, and the tuning that followed. `final` is the one that is rounded.
    """

    given: Network
    changes: list[Change]
    adapted: Network
    final: Network
    is_searched: bool = False


@dataclass(frozen=True, eq=False)
class Explainer:
    """It measures on the test samples, whose loss the verdict reports. Nothing is chosen from them."""

    forms: Forms
    quantized: Quantized
    bench: Workbench
    fits: Callable[[ChipNetwork], bool]
    adds_synapses: bool

    def explanation(self) -> Explanation:
        first, merged = self.quantized.first, dict[tuple[Cause, str | None], Cost]()
        for cost in (
            *self._import(),
            *self._pruning(),
            *self._form(),
            *self._steps(),
            *self._first,
        ):
            key = cost.cause, cost.layer
            merged[key] = merged[key].plus(cost) if key in merged else cost
        rounded = self._answers(first.chip)

        def loss(cost: Cost) -> Loss:
            found = Loss(
                layer=cost.layer, cause=cost.cause, cost=cost.lost, changed=cost.changed, remedy=""
            )
            remedy = (
                self._mender.remedy(cost, rounded)
                if found.needs_remedy
                else Note("needs_no_remedy")
            )
            return found.model_copy(update={"remedy": str(remedy)})

        ranked = sorted(merged.values(), key=lambda cost: (-cost.lost, -cost.changed))
        return Explanation(
            losses=list(map(loss, ranked)),
            measure=self._measure,
            samples=len(self._yardstick.split),
            layers=layer_matches(first, self._yardstick.split),
        )

    def cause(self, of_score: bool, stage: _Stage | None = None) -> str:
        """Of the loss that tuning has left, in the score or else in equal answers; by default, of all."""

        def size(cost: Cost) -> float:
            return cost.lost if of_score else cost.changed

        by_stage = {stage: costs[not of_score] for stage, costs in self._by_stage.items()}
        stage = stage or max(by_stage, key=by_stage.__getitem__)
        if by_stage[stage] <= 0:
            return ""
        worst = max(self._within(stage), key=size)
        final = self._answers(self.quantized.chip)
        if stage == "rounding" and size(worst) < _LEADING_SHARE * by_stage[stage]:
            whole = Cost("weights", None, *self._by_stage[stage])
            return Note("lost_all_over", remedy=self._mender.remedy(whole, final))
        return Note(
            "mostly_lost_to",
            what=described(worst.cause, worst.layer),
            remedy=self._mender.remedy(worst, final),
        )

    def _within(self, stage: _Stage) -> Iterable[Cost]:
        if stage == "rounding":
            return (*self._last, *self._tuning_in_integers())
        found = {"import": self._import, "pruning": self._pruning, "form": self._form}
        # A stage with no decision of its own was tuning, for a nearest form of the import or for speed.
        tuning = Cost("tuning", None, *self._by_stage[stage], Note("keep_all_steps"))
        approximation = replace(tuning, cause="nearest form", remedy=Note("no_such_neuron"))
        return [*found.get(stage, self._steps)()] or [approximation if stage == "form" else tuning]

    @cached_property
    def _by_stage(self) -> dict[_Stage, tuple[float, float]]:
        forms, between = self.forms, self._yardstick.between
        in_order: tuple[Network | ChipNetwork, ...] = (
            forms.given.baseline,
            forms.given,
            forms.adapted,
            forms.final,
            self.quantized.chip,
        )
        stages: tuple[_Stage, ...] = ("pruning", "form", "steps", "rounding")
        answers = list(map(self._answers, in_order))
        found = {
            s: between(*pair, answers[0]) for s, pair in zip(stages, pairwise(answers), strict=True)
        }
        importing = max(self._import(), key=lambda cost: cost.changed, default=None)
        return found | {"import": (importing.lost, importing.changed) if importing else (0.0, 0.0)}

    def _import(self) -> Iterator[Cost]:
        baseline, split = self.forms.given.baseline, self._yardstick.split
        ours, frames = self._answers(baseline), self.bench.data.steps or 0
        if (steps := -(-frames // baseline.coding.frames_a_step)) > baseline.steps:
            whole = answers_of(replace(baseline, steps=steps), split)
            remedy = Note("run_whole_series", steps=steps)
            yield Cost("cut steps", None, *self._yardstick.between(whole, ours), remedy)
            ours = whole if whole.shape == ours.shape else ours
        if split.original is not None:
            theirs = torch.tensor(split.original)
            # What a module that draws random numbers changes by itself is no loss.
            again = theirs if split.original_again is None else torch.tensor(split.original_again)
            costs = self._yardstick.between(again, ours, theirs)
            if any(note.kind == "nearest_form" for note in baseline.history.notes):
                yield Cost("nearest form", None, *costs, Note("no_such_neuron"))
            else:
                yield Cost("import", None, *costs, Note("check_the_import"))

    def _pruning(self) -> Iterator[Cost]:
        given = self.forms.given
        costs = self._yardstick.between(self._answers(given.baseline), self._answers(given))
        if self.forms.is_searched:
            yield Cost("pruning", None, *costs, Note("search_for_more"))
        elif not given.unpruned:
            yield Cost("pruning", None, *costs, pruning_remedy(given))
        elif costs[1]:
            yield Cost("tuning", None, *costs, Note("start_from_the_original"))

    def _form(self) -> Iterator[Cost]:
        exact = self._answers(self.forms.given)
        for change in self.forms.changes:
            cause, remedy = self._of_change(change.note.kind)
            costs = self._yardstick.between(exact, self._answers(change.alone))
            yield Cost(cause, change.note.facts.get("layer"), *costs, remedy)

    def _of_change(self, kind: str) -> tuple[Cause, Note]:
        if kind == "rate_coded":
            return "input levels", Note("use_graded_spikes")
        if kind == "decays_grouped":
            is_kept = "decays" in self.bench.care.keep
            return "decays", Note("share_the_decays" if is_kept else "keep_more_decays")
        if kind == "reset_converted":
            return "nearest form", Note(
                "keep_subtraction" if self.adds_synapses else "subtract_in_lava"
            )
        return "nearest form", Note("pool_spikes" if kind == "pooling_spikes" else "no_such_neuron")

    def _steps(self) -> Iterator[Cost]:
        whole = self.forms.adapted
        if self.quantized.chip.steps < whole.steps:
            cut = answers_of(replace(whole, steps=self.quantized.chip.steps), self._yardstick.split)
            costs = self._yardstick.between(self._answers(whole), cut)
            yield Cost("cut steps", None, *costs, Note("keep_all_steps"))

    def _tuning_in_integers(self) -> Iterator[Cost]:
        last = self.quantized.last
        if last.fine_tuned:
            before, after = self._answers(last.chip), self._answers(self.quantized.chip)
            yield Cost(
                "tuning", None, *self._yardstick.between(before, after, self._answers(last.network))
            )

    @cached_property
    def _first(self) -> list[Cost]:
        return self._rounding(self.quantized.first)

    @cached_property
    def _last(self) -> list[Cost]:
        first, last = self.quantized.first, self.quantized.last
        return self._first if last.formats is first.formats else self._rounding(last)

    def _rounding(self, rounding: Rounding) -> list[Cost]:
        thresholds = {x.name: x.neuron.firing_level for x in self.forms.given.layers}
        return list(rounding_costs(rounding, thresholds, self._yardstick))

    @cached_property
    def _mender(self) -> Mender:
        network = self.forms.final
        exact = self._answers(network)
        return Mender(network, exact, self.bench, self._yardstick, self.fits, self.adds_synapses)

    @cached_property
    def _yardstick(self) -> Yardstick:
        baseline = self.forms.given.baseline
        split = self.bench.data.test.spread(_sample_count(baseline, self.bench.data))
        return Yardstick.of(split, answers_of(baseline, split), max(2, baseline.outputs))

    @property
    def _measure(self) -> Measure:
        if self.quantized.chip.readout.regression:
            return "values" if self._yardstick.labels is None else "r2"
        return "decisions" if self._yardstick.labels is None else "accuracy"

    @cached_property
    def _answers(self) -> Callable[[Network | ChipNetwork], Tensor]:
        return cache(lambda network: answers_of(network, self._yardstick.split))


def _sample_count(network: Network, data: Dataset) -> int:
    """As many as can be measured in about the time of an export. A change runs through half the layers."""
    budget = _RUNS_OF_AN_EXPORT * (min(len(data.train), CALIBRATION_SAMPLES) + len(data.test))
    runs = RUNS_A_LAYER * (len(network.layers) + 1) // 2
    return max(_FEWEST_SAMPLES, min(_MOST_SAMPLES, budget // runs))
