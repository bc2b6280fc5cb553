"""`--samples N` draws from all over the test data, and reports a sample by its place in that data."""

import numpy as np
import pytest

import cqp_deploy
from cqp_deploy.backends.bundle import open_bundle
from cqp_deploy.backends.lava.verify import compare
from cqp_deploy.data.dataset import Split
from cqp_deploy.simulation.integer_model import simulate_chip


@pytest.mark.parametrize("period", [None, 2, 10], ids=["sorted", "alternating", "periodic"])
@pytest.mark.parametrize("count", [100, 200, 250])
def test_a_draw_has_every_class_in_about_its_share(period, count):
    numbers = np.arange(1000)
    labels = numbers % period if period else numbers // 100
    drawn = Split(numbers, labels).spread(count)
    shares = np.bincount(drawn.labels, minlength=labels.max() + 1) / count * (labels.max() + 1)
    assert len(set(drawn.inputs)) == count
    assert 0.3 < shares.min() <= shares.max() < 2


@pytest.mark.slow
def test_verify_sees_every_class_of_data_that_is_sorted_by_class(exported, digits):
    order = np.argsort(digits.test.labels, kind="stable")
    data = {"test": (digits.test.inputs[order], digits.test.labels[order])}
    found = cqp_deploy.verify(exported, data=data, samples=60)
    assert found.samples == 60
    assert np.sum(found.confusion, axis=1).all()


@pytest.mark.slow
def test_energy_on_a_few_samples_is_near_that_on_all(exported, digits):
    inputs = digits.test.inputs.copy()
    inputs[:100] = 0
    data = {"test": (inputs, digits.test.labels)}
    few, every = (cqp_deploy.energy(exported, data=data, samples=n) for n in (100, "all"))
    assert few.profiles["loihi2"].synops == pytest.approx(every.profiles["loihi2"].synops, rel=0.2)


@pytest.mark.slow
def test_a_mismatch_and_a_raster_give_the_samples_number_in_the_test_data(
    model_file, digits, tmp_path, monkeypatch
):
    faulty = digits.test.spread(8).inputs[5]
    (number,) = np.flatnonzero((digits.test.inputs == faulty).all(axis=1))

    def wrong_on_one(chip, raw, before, real=compare.run_reference):
        return real(chip, np.where((raw == faulty).all(axis=1, keepdims=True), 0, raw), before)

    monkeypatch.setattr(compare, "run_reference", wrong_on_one)
    report = cqp_deploy.run(model_file, sparsity=0, samples=8, out=tmp_path)
    assert report.verify.first_mismatch.sample == number > 8
    assert {raster.sample for raster in report.rasters} == {number}
    chip = open_bundle(tmp_path).chip
    spikes = simulate_chip(chip, digits.test.inputs[number : number + 1]).layers[0].spikes
    in_lava = [event for event in report.rasters[0].lava if event[0] < chip.steps]
    assert in_lava == [tuple(event) for event in spikes[: chip.steps, 0].nonzero().tolist()]
    assert cqp_deploy.verify(report, samples=8).first_mismatch.sample == number
