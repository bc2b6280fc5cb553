"""Networks that the search has tried, each judged in integers on validation data."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from cqp_deploy.hardware.costs.objective import value_of
from cqp_deploy.hardware.fit.check import check_fit
from cqp_deploy.hardware.fit.placement import place
from cqp_deploy.ir.chip import ChipNetwork
from cqp_deploy.ir.network import Network
from cqp_deploy.ir.topology import Topology
from cqp_deploy.passes.quantize.rounding import rounded
from cqp_deploy.passes.spread import spread
from cqp_deploy.search.goal import LeverShare, Optimization, Point
from cqp_deploy.search.steps import SearchSteps
from cqp_deploy.simulation.scoring import answers_of, sample_scores, standard_error, weighted
from cqp_deploy.support.progress import log

Ledger = tuple[tuple[str, float], ...]
"""Each lever that was pulled on the way to a network, with the energy after it."""


@dataclass(frozen=True, eq=False)
class Candidate:
    """`cost` is its value under the objective.

    `weighted_score` is its accuracy with the classes weighted as the dense network weighs them,
    and `weighted_margin` the sampling error of that.
    """

    network: Network
    ledger: Ledger
    point: Point
    cost: float
    weighted_score: float
    weighted_margin: float


class Judge:
    def __init__(self, dense: Network, steps: SearchSteps) -> None:
        self._steps, self._goal, self._limits = steps, steps.goal, steps.limits
        self._validation = steps.bench.data.validation
        self._dense_right, self._dense_by_weight = self._scores(dense)
        self.dense_accuracy = float(self._dense_right.mean())
        self._dense_weighted = float(self._dense_by_weight.mean())
        self.standard_error = standard_error(self._dense_by_weight)
        self.baseline_joules = steps.cost(dense.baseline).dynamic_joules
        self.goal_accuracy = self._goal.accuracy(self.dense_accuracy)
        self._largest_margin = self._goal.largest_margin(
            self.dense_accuracy, len(self._validation), steps.may_know_validation
        )
        self.tried: list[Candidate] = []

    def _scores(self, network: Network | ChipNetwork) -> tuple[Tensor, Tensor]:
        """For each validation sample: plain, and with the classes' weights."""
        answers, labels = answers_of(network, self._validation), self._validation.labels
        return sample_scores(answers, torch.as_tensor(labels)), weighted(answers, self._validation)

    def joules(self, network: Network) -> float:
        """As deployed, whether or not the network has been tuned for its form."""
        return self._steps.cost(self._chip(network)).dynamic_joules

    def judge(self, network: Network, ledger: Ledger, lever: str, last_change: str) -> Candidate:
        chip = self._chip(network)
        (right, by_weight), cost = self._scores(chip), self._steps.cost(chip)
        fit = check_fit(place(Topology.of(chip), self._limits.target), self._limits.max_cores)
        objective, placed = self._steps.objective, cost
        if objective != "dynamic":
            _, placed, _ = spread(chip, self._validation, self._limits, objective)
        point = Point(
            lever=lever,
            accuracy=float(right.mean()),
            margin=self._goal.margin(right, self._dense_right),
            dynamic_joules=cost.dynamic_joules,
            synops=cost.synops,
            steps=network.steps,
            inputs=network.sizes[0],
            neurons=sum(network.sizes[1:]),
            synapses=network.synapses,
            cores=fit.cores,
            fits=fit.fits and all(layer.is_fed for layer in chip.layers),
            total_joules=placed.total_joules,
            latency_seconds=placed.latency_seconds,
        )
        ledger = (*ledger, (last_change, cost.dynamic_joules))
        margin = self._goal.margin(by_weight, self._dense_by_weight)
        value = value_of(placed, objective)
        self.tried.append(Candidate(network, ledger, point, value, float(by_weight.mean()), margin))
        left = self._goal.seconds_left()
        log.info(
            "%6.1f× less dynamic energy, %.2f%% on validation, %s: %s%s",
            self.baseline_joules / cost.dynamic_joules,
            100 * point.accuracy,
            "enough" if self.passes(self.tried[-1]) else "short",
            lever,
            f" ({max(left, 0):.0f} s left)" if left < math.inf else "",
        )
        return self.tried[-1]

    def headroom(self, candidate: Candidate) -> float:
        """The weighted score may fall no further than the accuracy, or a rare class could be given up."""
        point, most = candidate.point, self._largest_margin
        least = self.goal_accuracy + (self._dense_weighted - self.dense_accuracy)
        return min(
            point.accuracy - min(point.margin, most) - self.goal_accuracy,
            candidate.weighted_score - min(candidate.weighted_margin, most) - least,
        )

    def passes(self, candidate: Candidate) -> bool:
        return self.headroom(candidate) >= -1e-9

    def best(self) -> Candidate:
        """The cheapest that passes, or else the most accurate. It never costs more than the first."""
        start, usable = self.tried[0], self._usable()
        if start.point.fits:
            usable = [candidate for candidate in usable if candidate.cost <= start.cost]
        return next(filter(self.passes, usable), max(usable, key=lambda c: c.weighted_score))

    def _usable(self) -> list[Candidate]:
        fitting = [candidate for candidate in self.tried if candidate.point.fits] or self.tried
        return sorted(fitting, key=lambda c: (c.cost, -c.point.accuracy))

    def verdict(self, out_of_time: bool) -> tuple[Network, Optimization]:
        best = self.best()
        frontier: list[Point] = []
        for candidate in self._usable():
            beats_the_cheaper = not frontier or candidate.point.accuracy > frontier[-1].accuracy
            if beats_the_cheaper or candidate is best:
                frontier.append(candidate.point)
        return best.network, Optimization(
            goal=self.goal_accuracy,
            min_accuracy=self._goal.min_accuracy,
            goal_met=best.point.accuracy >= self.goal_accuracy - 1e-9,
            margin_held=best.point.accuracy - best.point.margin >= self.goal_accuracy - 1e-9,
            out_of_time=out_of_time,
            dense_accuracy=self.dense_accuracy,
            baseline_joules=self.baseline_joules,
            chosen=best.point,
            frontier=frontier,
            points=[candidate.point for candidate in self.tried],
            levers=_shares(self.baseline_joules, best.ledger),
        )

    def _chip(self, network: Network) -> ChipNetwork:
        return rounded(network, self._steps.bench.data.train, self._steps.bench.dialect)


def _shares(baseline: float, ledger: Ledger) -> list[LeverShare]:
    factors: dict[str, float] = {}
    before = baseline
    for lever, after in ledger:
        factors[lever], before = factors.get(lever, 1.0) * before / after, after
    whole = math.log(baseline / before)
    return [
        LeverShare(lever=lever, factor=factor, share=math.log(factor) / whole if whole else 0.0)
        for lever, factor in factors.items()
    ]
