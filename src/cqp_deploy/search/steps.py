"""The search's training and pruning steps. Each result is stored, so a killed search resumes."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from cqp_deploy.data.dataset import Split
from cqp_deploy.hardware.costs.meter import Cost, measure
from cqp_deploy.hardware.costs.objective import Objective, priced_for
from cqp_deploy.hardware.fit.check import ChipLimits
from cqp_deploy.hardware.profile import Target
from cqp_deploy.ir.chip import ChipNetwork
from cqp_deploy.ir.graph import has_kernels, sends_values
from cqp_deploy.ir.network import Network
from cqp_deploy.passes.prune import ranking, scores
from cqp_deploy.passes.prune.by_energy import energy_bill, prune_by_energy
from cqp_deploy.passes.prune.plan import Method, PruningPlan
from cqp_deploy.passes.prune.to_fit import prune_to_fit
from cqp_deploy.passes.remedies import Bar, Trial, Workbench
from cqp_deploy.search.goal import Goal
from cqp_deploy.simulation.scoring import weighted_scores
from cqp_deploy.training.cache import ResultCache
from cqp_deploy.training.centring import mean_inputs
from cqp_deploy.training.new_network import announce, dense_schedule
from cqp_deploy.training.schedule import KERNEL_EPOCH, Schedule, classifies_series, is_adaptive

_ENERGY_SAMPLES, _ACTIVITY_SAMPLES = 1000, 2048
_ENOUGH_UPDATES, _FEWEST_SAMPLES = 50_000_000, 200  # of neurons, to tell their activity
_SCORING_BATCHES = 48
_DENSE_SHARE_OF_TIME = 0.4
_LARGE_DATA = 10_000
_ADAPTIVE_BATCHES = 120
_CORES_A_LAYER = 4  # about what spreading gives one, and so how many share its work
_SHORTEST_EPOCH, _PRODUCTS_AN_EPOCH = 4000, 50_000_000_000
_WARM_UP, _HIGHEST_RATE = 20, 3e-3
_SENDING_PENALTY = 4.0
_GRADED_RATE, _GRADED_DECAY = 8e-3, 0.05
_TRIAL_CUT = 0.7
_NO_HARM = Bar(-0.001, errors=-1)


@dataclass(frozen=True)
class Pace:
    learning_rate: float = 2e-3
    drops_inputs: bool = True


_GENTLER_PACES = tuple(Pace(rate, drops_inputs=False) for rate in (2e-3, 5e-4, 1e-4))


@dataclass
class SearchSteps:
    bench: Workbench
    limits: ChipLimits
    store: ResultCache
    goal: Goal
    objective: Objective = "dynamic"
    is_import: bool = False
    shifted_share: float = 0.0  # of the images that tuning moves by a pixel
    mirrored: bool = False
    quiets: bool = False  # whether tuning may teach an import's convolutions to send less
    pace: Pace = field(default_factory=Pace)

    @property
    def may_know_validation(self) -> bool:
        return self.is_import and self.bench.data.validation_is_ours

    def train_dense(self, network: Network) -> Network:
        announce(network)
        return self._train(network, dense_schedule(network), "Training", _DENSE_SHARE_OF_TIME)

    def tune(self, network: Network, epochs: int, annealed: bool = True) -> Network:
        schedule = self._schedule(network, epochs, annealed)
        if is_adaptive(network) and not self.is_import:
            # Fewer neurons must cover the same time scales, so their constants learn again.
            schedule = replace(dense_schedule(network, epochs), cosine=annealed, longest_delay=0)
            schedule = replace(schedule, min_batches=_ADAPTIVE_BATCHES)
        elif classifies_series(network) and not self.is_import:
            schedule = schedule.for_a_series()  # the rate that it was trained at
        elif _is_graded_and_dense(network) and not self.is_import:
            schedule = replace(schedule, learning_rate=_GRADED_RATE, weight_decay=_GRADED_DECAY)
        elif self.quiets and self.is_import and _is_graded_image_classifier(network):
            schedule = replace(schedule, sending_penalty=_SENDING_PENALTY)
        tuned = self._train(network, schedule, "Tuning")
        if not self.is_import:
            return tuned
        # An import has learnt from data that is not here, and tuning may only make it forget.
        is_harmless = _NO_HARM.is_cleared(self._scores(tuned) - self._scores(network))
        return tuned if is_harmless else network

    def suited_to(self, network: Network) -> "SearchSteps":
        """Nobody knows how an import was trained. So each pace tries to mend one cut, and the best stays."""
        if not self.is_import:
            return self
        options = [self, *(replace(self, pace=pace) for pace in _GENTLER_PACES)]
        cut = options[-1].prune(network, _TRIAL_CUT)

        def tried(steps: SearchSteps) -> Tensor:
            return self._scores(self._train(cut, steps._schedule(cut, 1, True), "Trying a rate"))

        # Deep cuts need a high rate, so a gentler pace must be clearly better.
        trial = Trial(self, tried, [])
        for steps in options[1:]:
            trial.attempt("a gentler pace", steps, Bar(0.0, errors=1))
        return trial.best

    def prune(self, network: Network, share: float) -> Network:
        """Down to about `share` of its energy, or of its time if that is the objective."""
        prices = priced_for(self.limits.target, self.objective, _CORES_A_LAYER)
        schedule = self._schedule(network, 1, False)
        return self._stored(_pruned, network, share, prices, schedule, self.goal.method)

    def fit(self, network: Network) -> Network:
        limits = replace(self.limits, max_cores=self.limits.max_cores or self.limits.target.cores)
        return self._stored(prune_to_fit, network, PruningPlan(0.0), limits)

    def cost(self, network: Network | ChipNetwork) -> Cost:
        samples = _enough_of(self.bench.data.validation, network, _ENERGY_SAMPLES)
        return measure(network, samples, self.limits.target)

    def _scores(self, network: Network) -> Tensor:
        return weighted_scores(network, self.bench.data.validation)

    def _schedule(self, network: Network, epochs: int, annealed: bool) -> Schedule:
        """A network this small needs little regularising, unless the data is small too."""
        samples = len(self.bench.data.train)
        input_dropout = 0.05 if samples > _LARGE_DATA else 0.2
        usual = Schedule(
            epochs,
            learning_rate=self.pace.learning_rate,
            cosine=annealed,
            batch_size=min(256, max(32, samples // 20)),
            weight_decay=0.01,
            dropout=0.0,
            input_dropout=input_dropout if self.pace.drops_inputs else 0.0,
            shifted_share=self.shifted_share,
            mirrored=self.mirrored,
            logit_range=6.0,
            epoch_samples=_epoch_samples(network),
        )
        if not self.is_import:
            return usual
        # The fewer weights are left, the less their updates add up, and the more each must learn.
        density = float(torch.cat([x.matrix.flatten() != 0 for x in network.layers]).float().mean())
        rate = min(_HIGHEST_RATE, usual.learning_rate / (density or 1.0))
        careful = replace(usual, learning_rate=rate, paced_by="weights", warm_up=_WARM_UP)
        return replace(careful, centred=sends_values(network.layers))

    def _train(
        self, network: Network, schedule: Schedule, title: str, share: float = 1.0
    ) -> Network:
        seconds = max(share * self.goal.seconds_left(), 1e-3)

        def trained(network: Network, schedule: Schedule, bench: Workbench) -> Network:
            return bench.tuned(network, schedule, title, seconds=seconds)

        return self._stored(trained, network, schedule, seconds=seconds)

    def _stored(
        self, step: Callable[..., Network], *arguments: Any, seconds: float = math.inf
    ) -> Network:
        """`step(*arguments, bench)`, or its stored result.

        A result that used up its `seconds` serves only a run with the same time budget.
        """
        inputs = (*arguments, self.bench.settings)
        whole = self.store.key(step, self.bench.data, (*inputs, None))
        hurried = self.store.key(step, self.bench.data, (*inputs, self.goal.time_budget))
        found: Network | None = self.store.load(whole) or self.store.load(hurried)
        if found is None:
            deadline = time.monotonic() + seconds
            found = step(*arguments, self.bench)
            self.store.save(whole if time.monotonic() < deadline else hurried, found)
        return found


def _pruned(
    network: Network,
    share: float,
    target: Target,
    schedule: Schedule,
    method: Method,
    bench: Workbench,
) -> Network:
    measured = scores.comparable_gradients(network, schedule, bench, _SCORING_BATCHES)
    saliency = ranking.worth_by(method, scores.layer_blocks(network, measured), bench.settings.seed)
    samples = _enough_of(bench.data.train, network, _ACTIVITY_SAMPLES)
    bill = energy_bill(network, samples, target, bench.dialect.period_of(network))
    means = mean_inputs(network, samples) if schedule.centred else None
    return prune_by_energy(network, saliency, bill, share, means)


def _epoch_samples(network: Network) -> int | None:
    """Large convolutions get short epochs, or a search would take hours."""
    if not has_kernels(network.layers):
        return None
    products = network.steps * sum(x.matrix.shape[1] * x.size for x in network.layers)
    return min(KERNEL_EPOCH, max(_SHORTEST_EPOCH, _PRODUCTS_AN_EPOCH // max(products, 1)))


def _enough_of(split: Split, network: Network | ChipNetwork, most: int) -> Split:
    """A large network's energy hardly varies between samples, and is slow to count."""
    enough = _ENOUGH_UPDATES // (network.steps * sum(network.sizes[1:]))
    return (
        split.select(slice(most)) if enough >= most else split.spread(max(enough, _FEWEST_SAMPLES))
    )


def _is_graded_image_classifier(network: Network) -> bool:
    layers = network.layers
    return sends_values(layers) and has_kernels(layers) and not network.readout.regression


def _is_graded_and_dense(network: Network) -> bool:
    return sends_values(network.layers) and not has_kernels(network.layers)
