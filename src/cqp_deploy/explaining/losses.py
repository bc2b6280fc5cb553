"""All losses on the way from a model to its bundle, and the sentence that names the largest."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from itertools import chain
from typing import Literal

from cqp_deploy.data.dataset import Dataset, Split
from cqp_deploy.explaining.activity import LayerMatch, layer_matches
from cqp_deploy.explaining.costs import Cause, Cost, Yardstick, described
from cqp_deploy.explaining.form_costs import (
    adapting_costs,
    cutting_costs,
    import_costs,
    pruning_costs,
)
from cqp_deploy.explaining.mending import Mender
from cqp_deploy.explaining.rounding_costs import RUNS_A_LAYER, rounding_costs
from cqp_deploy.ir.chip import ChipNetwork
from cqp_deploy.ir.network import Network
from cqp_deploy.passes.adapt import Change
from cqp_deploy.passes.quantize.audit import Rounding
from cqp_deploy.passes.quantize.quantize import Quantized
from cqp_deploy.passes.quantize.ranges import CALIBRATION_SAMPLES
from cqp_deploy.passes.remedies import Workbench
from cqp_deploy.simulation.scoring import HARMFUL_CHANGE
from cqp_deploy.simulation.workload import affordable
from cqp_deploy.support.notes import Note
from cqp_deploy.support.record import Record

Measure = Literal["accuracy", "r2", "decisions", "values"]
_Stage = Literal["import", "pruning", "form", "steps", "rounding"]

NO_REMEDY = str(Note("needs_no_remedy"))
_FEWEST_SAMPLES, _MOST_SAMPLES = 32, 2000
_RUNS_OF_AN_EXPORT = 6  # about how often it runs each calibration and test sample
_HARMFUL_COST = 0.01
_LEADING_SHARE = _MOST_LEFT = 1 / 3
_NEARLY_AS_LARGE, _MOST_LAYERS_ALIKE = 2 / 3, 2


class Loss(Record):
    """What one decision costs before any tuning, with all else left exact.

    `cost` is in the explanation's `measure`. For accuracy it counts the right answers that turn
    wrong, and `net_cost` takes off those that turn right. `changed` is the share that change at all.
    `layer` is None for a decision about the whole network.
    """

    layer: str | None
    cause: Cause
    cost: float
    net_cost: float
    changed: float
    remedy: str = NO_REMEDY

    @property
    def needs_remedy(self) -> bool:
        return self.cost >= _HARMFUL_COST or self.changed >= HARMFUL_CHANGE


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
    """It measures on `split`. Nothing about the network is chosen from that."""

    forms: Forms
    quantized: Quantized
    bench: Workbench
    fits: Callable[[ChipNetwork], bool]
    adds_synapses: bool
    split: Split

    def explanation(self) -> Explanation:
        merged: dict[tuple[Cause, str | None], Cost] = {}
        for cost in chain(*self._before_rounding.values(), self._first_rounding):
            key = cost.cause, cost.layer
            merged[key] = merged[key].plus(cost) if key in merged else cost
        ranked = sorted(merged.values(), key=lambda cost: (-cost.spoilt, -cost.changed))
        return Explanation(
            losses=list(map(self._loss, ranked)),
            measure=self._measure,
            samples=len(self._yardstick.split),
            layers=layer_matches(self.quantized.first, self._yardstick.split),
        )

    def cause(self, of_score: bool, stage: _Stage | None = None) -> str:
        """Of the loss that tuning has left: in the score, or else in equal answers.

        By default it looks in the stage that lost most, since tuning may have undone a larger cost.
        """
        left = self._left_by_stage()
        stage = stage or max(left, key=lambda stage: left[stage].size(of_score))
        if (whole := left[stage]).size(of_score) <= 0:
            return ""
        costs = [*self._last_rounding()] if stage == "rounding" else self._before_rounding[stage]
        worst = max(costs, key=lambda cost: cost.size(of_score), default=whole)
        chip = self.quantized.chip
        if stage == "rounding" and not _stands_out(worst, costs, whole, of_score):
            return Note("lost_all_over", remedy=self._mender.remedy(whole, chip))
        what = described(worst.cause, worst.layer)
        return Note("mostly_lost_to", what=what, remedy=self._mender.remedy(worst, chip))

    def _loss(self, cost: Cost) -> Loss:
        loss = Loss(
            layer=cost.layer,
            cause=cost.cause,
            cost=cost.spoilt,
            net_cost=cost.lost,
            changed=cost.changed,
        )
        if not (loss.needs_remedy or (cost.remedy and cost.changed)):
            return loss
        remedy = self._mender.remedy(cost, self.quantized.first.chip)
        left = self._left_by_stage()["rounding"].changed
        if cost.remedy is None and left < _MOST_LEFT * cost.changed:
            flags = remedy.facts.get("flags")
            remedy = Note("won_back", outright=Note("outright", flags=flags) if flags else "")
        return loss.model_copy(update={"remedy": str(remedy)})

    def _own_name(self, layer: str | None) -> str | None:
        """Of the user's layer, for one that was split off it or added to it."""
        names = (x.name for x in self.forms.given.layers if f"{layer} ".startswith(f"{x.name} "))
        return max(names, key=len, default=layer)

    def _left_by_stage(self) -> dict[_Stage, Cost]:
        """The cause of each holds if the stage made no decision, and only tuned the network."""
        forms, yardstick = self.forms, self._yardstick

        def between(before: Network, after: Network | ChipNetwork) -> tuple[float, float, float]:
            return yardstick.between(yardstick.answers(before), yardstick.answers(after))

        nothing, earlier = Cost("import", None, 0.0, 0.0, 0.0), self._before_rounding
        adapting, cutting = between(forms.given, forms.adapted), between(forms.adapted, forms.final)
        return {
            "import": reduce(Cost.plus, earlier["import"], nothing),
            "pruning": reduce(Cost.plus, earlier["pruning"], nothing),
            "form": Cost("nearest form", None, *adapting, Note("no_such_neuron")),
            "steps": Cost("tuning", None, *cutting, Note("keep_all_steps")),
            "rounding": Cost("weights", None, *between(forms.final, self.quantized.chip)),
        }

    @cached_property
    def _before_rounding(self) -> dict[_Stage, list[Cost]]:
        forms, yardstick, care = self.forms, self._yardstick, self.bench.care
        adapting = adapting_costs(forms.given, forms.changes, yardstick, care, self.adds_synapses)
        return {
            "import": [*import_costs(forms.given.baseline, yardstick)],
            "pruning": [*pruning_costs(forms.given, yardstick, forms.is_searched)],
            "form": [*adapting],
            "steps": [*cutting_costs(forms.adapted, forms.final.steps, yardstick)],
        }

    @cached_property
    def _first_rounding(self) -> list[Cost]:
        return self._costs_of(self.quantized.first)

    def _last_rounding(self) -> Iterator[Cost]:
        first, last, yardstick = self.quantized.first, self.quantized.last, self._yardstick
        yield from self._first_rounding if last.formats is first.formats else self._costs_of(last)
        if last.fine_tuned:
            before, after = yardstick.answers(last.chip), yardstick.answers(self.quantized.chip)
            costs = yardstick.between(before, after, yardstick.answers(last.network))
            yield Cost("tuning", None, *costs)

    def _costs_of(self, rounding: Rounding) -> list[Cost]:
        thresholds = {x.name: x.neuron.firing_level for x in self.forms.given.layers}
        costs = rounding_costs(rounding, thresholds, self._yardstick)
        return [replace(cost, layer=self._own_name(cost.layer)) for cost in costs]

    @cached_property
    def _mender(self) -> Mender:
        return Mender(self.forms.final, self.bench, self._yardstick, self.fits, self.adds_synapses)

    @cached_property
    def _yardstick(self) -> Yardstick:
        baseline, data = self.forms.given.baseline, self.bench.data
        return Yardstick.of(self.split.spread(_sample_count(baseline, data, self.split)), baseline)

    @property
    def _measure(self) -> Measure:
        if self.quantized.chip.readout.regression:
            return "values" if self._yardstick.labels is None else "r2"
        return "decisions" if self._yardstick.labels is None else "accuracy"


def _stands_out(worst: Cost, costs: list[Cost], whole: Cost, of_score: bool) -> bool:
    """In a sensitive network, each layer alone loses about as much as all of them together."""
    size = worst.size(of_score)
    alike = {cost.layer for cost in costs if cost.size(of_score) >= _NEARLY_AS_LARGE * size}
    return size >= _LEADING_SHARE * whole.size(of_score) and len(alike) <= _MOST_LAYERS_ALIKE


def _sample_count(network: Network, data: Dataset, split: Split) -> int:
    """As many as can be measured in about the time of an export. A change runs through half the layers."""
    budget = _RUNS_OF_AN_EXPORT * (min(len(data.train), CALIBRATION_SAMPLES) + len(split))
    runs = RUNS_A_LAYER * (len(network.layers) + 1) // 2
    count = max(_FEWEST_SAMPLES, min(_MOST_SAMPLES, budget // runs))
    return affordable(network, count, runs / _RUNS_OF_AN_EXPORT)
