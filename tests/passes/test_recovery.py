from dataclasses import replace

import pytest
from builders import SEED, random_inputs, random_network
from helpers import LAVA, workbench

from cqp_deploy.data.dataset import Dataset, Split
from cqp_deploy.passes import recover
from cqp_deploy.passes.adapt import adapt
from cqp_deploy.simulation.float_model import simulate
from cqp_deploy.training.schedule import Schedule


@pytest.mark.slow
def test_where_labels_win_nothing_back_an_import_is_tuned_toward_its_old_outputs(monkeypatch):
    monkeypatch.setattr(recover, "_ON_LABELS", Schedule(epochs=0))
    theirs = random_network((30, 40, 4), reset="soft", synaptic_decay=0.7, steps=12)
    theirs = replace(theirs, history=theirs.history.model_copy(update={"trained": False}))
    inputs = (random_inputs(theirs, 400, seed=seed) for seed in range(3))
    splits = [Split(raw, simulate(theirs, raw).answers.numpy()) for raw in inputs]
    data = Dataset(None, *splits, (30,), class_names=tuple("0123"))
    nearest, _ = adapt(theirs, data.train, LAVA, graded=True, keep_subtract=True)
    tuned = recover.recover(theirs, nearest, workbench(data, SEED), is_ours=False)
    wanted, before, after = (simulate(n, data.test.inputs).scores for n in (theirs, nearest, tuned))
    assert (after - wanted).norm() < 0.97 * (before - wanted).norm()
    assert not tuned.history.trained
