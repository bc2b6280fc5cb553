"""Hand-written neurons that clip their voltage or their count."""

import pytest
import torch
from torch import nn
from torch.nn.functional import hardtanh

import cqp_deploy
from cqp_deploy.importers.live.module import import_module
from cqp_deploy.importers.options import Options
from cqp_deploy.simulation.float_model import run_layers
from cqp_deploy.support.errors import InputError

STEPS, INPUTS = 20, 6


def fire(v):
    return (v > 0.75).float()


def floor_after_reset(v, current):
    spikes = fire(v := 0.875 * v + current)
    return spikes, (v - 0.75 * spikes).clamp(min=-0.5)


def never_negative(v, current):
    spikes = fire(v := torch.relu(0.875 * v + current))
    return spikes, v * (1 - spikes)


def floor_after_leak(v, current):
    spikes = fire(v := torch.maximum(0.5 * v, torch.tensor(-0.125)) + current)
    return spikes, v - 0.75 * spikes


def floor_as_in_sinabs(v, current):
    spikes = fire(v := v + current)
    return spikes, torch.relu(v - 0.75 * spikes + 0.75) - 0.75


def clipped_on_both_sides(v, current):
    spikes = fire(v := hardtanh(0.875 * v + current, -0.25, 2.0))
    return spikes, v * (1 - spikes)


def clipped_and_then_counted(v, current):
    spikes = ((v := 0.875 * v + current) / 0.75).clamp(0, 3).floor()
    return spikes, v - 0.75 * spikes


def ceiling_that_loses_charge(v, current):
    spikes = fire(v := (0.875 * v + current).clamp(max=1.0))
    return spikes, v - 0.75 * spikes


def clipped_input(v, current):
    spikes = fire(v := 0.875 * v + current.clamp(min=-0.25))
    return spikes, v * (1 - spikes)


class Net(nn.Module):
    def __init__(self, step):
        super().__init__()
        torch.manual_seed(0)
        self.step, self.hidden, self.output = step, nn.Linear(INPUTS, 16), nn.Linear(16, 3)
        self.hidden.weight.data *= 4

    def spikes(self, series):
        v, sent = 0, []
        for frame in series:
            spikes, v = self.step(torch.as_tensor(v), self.hidden(frame))
            sent.append(spikes)
        return torch.stack(sent)

    def forward(self, series):
        return self.output(self.spikes(series)).sum(dim=0)


def imported(module):
    return import_module(module, Options(), lambda _: (STEPS, INPUTS))


@pytest.mark.parametrize(
    "step",
    [
        *(floor_after_reset, never_negative, floor_after_leak, floor_as_in_sinabs),
        *(clipped_on_both_sides, clipped_and_then_counted),
    ],
)
def test_the_import_fires_as_the_module_does(step):
    module, series = Net(step), torch.randn(STEPS, 40, INPUTS)
    with torch.no_grad():
        theirs = module.spikes(series)
    ours = run_layers(imported(module).layers, series, STEPS).layers[0].spikes
    assert 0.05 < (theirs > 0).float().mean() < 0.7
    assert (ours != theirs).any(dim=2).any(dim=0).sum() <= 1


@pytest.mark.parametrize("step", [ceiling_that_loses_charge, clipped_input])
def test_a_clipping_that_is_no_floor_is_refused_by_its_line(step):
    with pytest.raises(InputError, match=r"not linear .* clamp \(test_bounded_neurons.py:\d+"):
        imported(Net(step))


@pytest.mark.slow
def test_the_bundle_keeps_the_floor(tmp_path):
    series = torch.randn(300, STEPS, INPUTS, generator=torch.Generator().manual_seed(0))
    exported = cqp_deploy.export(
        Net(floor_after_reset), data=series, keep="neurons", out=tmp_path / "b"
    )
    assert exported.fidelity.agreement > 0.85
    assert not [note for note in exported.notes if "lower bound" in str(note)]
