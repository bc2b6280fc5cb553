"""What a large network or a large file takes of memory and of samples."""

import numpy as np
import pytest
import snntorch as snn
import torch
from builders import random_inputs, random_network
from torch import nn

import cqp_deploy
from cqp_deploy.data import arrays
from cqp_deploy.data.dataset import Split
from cqp_deploy.data.loading import load_dataset
from cqp_deploy.importers.live import trace
from cqp_deploy.importers.live.series import Series
from cqp_deploy.ir import patterns
from cqp_deploy.ir.geometry import Window
from cqp_deploy.passes.remedies import Workbench
from cqp_deploy.simulation import workload
from cqp_deploy.simulation.scoring import over_batches
from cqp_deploy.support import machine
from cqp_deploy.training.learner import Learner
from cqp_deploy.training.schedule import Schedule, TrainingSettings


def test_a_series_keeps_every_value_in_few_bytes():
    spikes, currents = (torch.rand(2, 3, 5, 16) < 0.3).float(), torch.randn(3, 5, 16)
    steps, series = [*spikes, currents, currents, 2 * spikes[0]], Series()
    assert series.extend(steps) == 2 * 3 * 10 + 2 * 4 * currents.numel()
    wanted = torch.stack(steps).flatten(2)
    currents.zero_()  # a module may write to its tensors later
    assert series.of(slice(1, 3)).equal(wanted[:, 1:])


@pytest.mark.parametrize("sample", [0, -1])
def test_a_check_in_parts_finds_one_wrong_current_in_any_sample(monkeypatch, sample):
    class Flawed(nn.Module):
        def __init__(self):
            super().__init__()
            self.first, self.neurons, self.calls = (
                nn.Linear(8, 6),
                snn.Leaky(0.5, init_hidden=True),
                0,
            )

        def forward(self, x):
            current, self.calls = self.first(x), self.calls + 1
            if self.calls == 9:
                current[sample, 2] += 0.01
            return self.neurons(current)

    monkeypatch.setattr(trace, "_VALUES_A_PART", 1)
    with pytest.raises(cqp_deploy.InputError, match="other input, first on step 9"):
        cqp_deploy.check(Flawed(), data=np.ones((4, 8), np.float32), steps=4)


def test_a_convolution_in_parts_gives_the_same_sums(monkeypatch):
    conv = patterns.Conv((2, 5, 5), 3, Window((3, 3)))
    given = torch.randint(-9, 9, conv.weight_shape).float(), torch.rand(4, 2, 50).round()
    whole = conv.apply(*given, torch.ones(3))
    monkeypatch.setattr(patterns, "_VALUES_A_CALL", 150)
    assert conv.apply(*given, torch.ones(3)).equal(whole)


def test_a_batch_shrinks_to_one_sample_and_then_is_refused(monkeypatch):
    monkeypatch.setattr(machine, "free_memory", lambda: 2 * 10**9)
    assert [workload.batch_size_for(16, [n] * 2) for n in (10**5, 5 * 10**5, 10**6)] == [8, 2, 1]
    with pytest.raises(cqp_deploy.SetupError, match=r"One sample of 16 steps needs about 5\.1 GB"):
        over_batches(len, Split(np.zeros((1, 1)), None), 16, [10**7] * 2)


@pytest.mark.slow
def test_tuning_that_nobody_asked_for_is_bounded_and_says_so(monkeypatch):
    network, seen, add = random_network(), [], Learner.add_gradients
    data = load_dataset((random_inputs(network, 400), np.arange(400) % network.outputs))
    monkeypatch.setattr(Learner, "add_gradients", lambda *x: (seen.append(len(x[1])), add(*x)))
    assert workload.affordable(network, 10**9) == 10**9
    monkeypatch.setattr(workload, "_LARGE_WORK", 0)
    monkeypatch.setattr(workload, "_WORK_A_PASS", 10**6)
    tuned = Workbench(data, TrainingSettings()).tuned_unasked(network, Schedule(2), "Tuning")
    (note,) = (note for note in tuned.history.notes if note.kind == "tuning_shortened")
    assert abs(sum(seen) - note.facts["samples"]) < 8 < sum(seen) < note.facts["whole"] / 10


def test_a_large_array_is_mapped_and_its_file_stays_as_it_is(tmp_path, monkeypatch):
    monkeypatch.setattr(arrays, "_LARGE_BYTES", 1000)
    np.save(path := tmp_path / "x.npy", values := np.random.default_rng(0).random((50, 9), "f4"))
    inputs = base = load_dataset(path).train.inputs
    while base is not None and not isinstance(base, np.memmap):
        base = base.base
    assert base is not None
    assert np.array_equal(inputs, values)
    inputs[:] = 0
    assert np.array_equal(np.load(path), values)


def test_data_that_cannot_fit_is_refused_before_it_is_read(tmp_path, monkeypatch):
    monkeypatch.setattr(arrays, "_LARGE_BYTES", 1000)
    monkeypatch.setattr(machine, "free_memory", lambda: 1000)
    x, y = np.random.default_rng(0).random((50, 9), "f4"), np.arange(50) % 2
    np.savez(tmp_path / "data.npz", x=x, y=y)
    for data, stage in ((tmp_path / "data.npz", "Reading 'x'"), ((x, y), "Dividing the data")):
        with pytest.raises(cqp_deploy.SetupError, match=f"{stage}.*Give fewer samples"):
            load_dataset(data)
