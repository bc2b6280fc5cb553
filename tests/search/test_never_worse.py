"""Whatever tuning does to a network, the search must not end worse than it began."""

from dataclasses import replace

import numpy as np
import pytest
from builders import random_inputs, random_network
from helpers import workbench

from cqp_deploy.data.dataset import Split
from cqp_deploy.hardware.fit.check import ChipLimits
from cqp_deploy.passes import remedies
from cqp_deploy.search.candidates import Judge
from cqp_deploy.search.goal import Goal
from cqp_deploy.search.search import Search
from cqp_deploy.search.steps import SearchSteps
from cqp_deploy.simulation.scoring import answers_of
from cqp_deploy.training.cache import ResultCache

pytestmark = pytest.mark.slow


def changed(network, change):
    return replace(network, layers=tuple(x.with_matrix(change(x.matrix)) for x in network.layers))


TUNINGS = {
    "idle": lambda network: network,
    "louder": lambda network: changed(network, lambda weights: 1.2 * weights),
    "wrecking": lambda network: changed(network, lambda weights: weights.roll(1, dims=0)),
}


@pytest.fixture
def steps_for(loihi2, tmp_path, monkeypatch):
    """The labels are `teacher`'s own answers, and `tuning(network, schedule)` stands for training."""
    monkeypatch.setattr("cqp_deploy.search.steps._SCORING_BATCHES", 1)
    monkeypatch.setattr("cqp_deploy.search.search._MOST_STEPS", 6)

    def steps(teacher, goal, tuning, is_import=False):
        monkeypatch.setattr(remedies, "train_weights", lambda x, _, how, *a, **k: tuning(x, how))
        raw = random_inputs(teacher, 150)
        bench = workbench(Split(raw, answers_of(teacher, Split(raw, None)).numpy()))
        return SearchSteps(
            bench, ChipLimits(loihi2), ResultCache(tmp_path), goal, is_import=is_import
        )

    return steps


@pytest.mark.parametrize("seed", range(9))
def test_no_search_ends_above_its_starting_point(seed, steps_for):
    pick = np.random.default_rng(seed).choice
    network = random_network(
        (12, *pick([8, 16], size=pick([1, 2])).tolist(), 4),
        seed=seed,
        steps=int(pick([3, 7, 10])),
        encoding=str(pick(["direct", "spikes"])),
        reset=str(pick(["zero", "subtract"])),
        recurrent=bool(pick(2)),
    )
    goal = (Goal(max_drop=0), Goal(max_drop=10), Goal(min_accuracy=1))[seed // 3]
    tuning = list(TUNINGS.values())[seed % 3]
    steps = steps_for(network, goal, lambda x, _: tuning(x), is_import=bool(pick(2)))
    _, found = Search(network, steps).run()
    start = found.points[0]
    assert found.chosen.dynamic_joules <= start.dynamic_joules
    assert found.chosen.accuracy >= min(start.accuracy, found.goal) - 1e-9


def test_a_dearer_network_is_not_chosen_for_its_accuracy(steps_for):
    loud = changed(random_network(), lambda weights: 2 * weights)
    quiet = changed(loud, lambda weights: weights * (weights.abs() > 0.8))
    judge = Judge(quiet, steps_for(loud, Goal(min_accuracy=1), None))
    start, dearer = (judge.judge(each, (), "tuning", "tuning") for each in (quiet, loud))
    assert dearer.cost > start.cost
    assert dearer.point.accuracy > start.point.accuracy
    assert judge.best() is start


def test_if_the_bold_form_fails_the_given_one_still_gets_cheaper(steps_for):
    network = random_network((40, 16, 4), steps=7)
    steps = steps_for(network, Goal(max_drop=30), lambda x, _: TUNINGS["wrecking"](x))
    best, found = Search(network, steps).run()
    assert found.goal_met
    assert found.chosen.dynamic_joules < 0.5 * found.points[0].dynamic_joules
    assert best.layers[-1].sends == "spike"


def test_tuning_that_harms_an_import_is_dropped(steps_for):
    network = random_network()
    steps = steps_for(network, Goal(max_drop=1), lambda x, _: TUNINGS["wrecking"](x), True)
    assert steps.tune(network, 1) is network


def test_an_import_gets_the_highest_rate_that_it_can_bear(steps_for):
    network = random_network()

    def tuning(cut, schedule):
        return TUNINGS["wrecking"](network) if schedule.learning_rate > 1e-3 else network

    steps = steps_for(network, Goal(max_drop=1), tuning, is_import=True)
    assert steps.suited_to(network).pace.learning_rate == 5e-4


def test_feedback_does_not_starve_the_output_layer(steps_for):
    network = random_network((12, 64, 4), steps=60, encoding="spikes", recurrent=True)
    hidden = network.layers[0].with_learned(
        lambda c: c.weight * (12 if c.role == "recurrent" else 1)
    )
    network = replace(network, layers=(hidden, network.layers[1]))
    pruned = steps_for(network, Goal(max_drop=1), None).prune(network, 0.6)
    assert pruned.layers[-1].synapses > 0.3 * network.layers[-1].synapses
