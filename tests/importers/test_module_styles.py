"""Modules as people write them. Each must answer as it does when its author calls it."""

import pytest
import snntorch as snn
import torch
from modules import STEPS, XT, TwoLayers, our_answers, share_equal
from snntorch import spikegen
from torch import nn

import cqp_deploy
from cqp_deploy import InputError
from cqp_deploy.flow.sources import open_model
from cqp_deploy.importers.options import Options


def assert_counts(module, theirs, data=XT, **options):
    """Ours, and those that the comparison takes from the module itself."""
    _, scores, _ = our_answers(module, data, **options)
    assert theirs.float().std() > 0
    assert share_equal(scores, theirs) > 0.98
    original = open_model(module, data, Options(**options))[1].test.original
    assert share_equal(original, theirs.argmax(1)) > 0.98


class Layers(TwoLayers):
    def __init__(self, **options):
        super().__init__(threshold=0.3, **options)
        self.requires_grad_(False)


class ToldItsSteps(Layers):
    def frames(self, x):
        return [x] * self.asked

    def forward(self, x, time_window, train):
        self.asked = time_window
        return super().forward(x)


class HandsBackItsState(Layers):
    def forward(self, x, mem1, mem2):
        fired, mem1 = self.hidden(self.first(x), mem1)
        fired, mem2 = self.last(self.second(fired), mem2)
        return fired, mem1, mem2


class KeepsItsState(Layers):
    def __init__(self):
        super().__init__()
        self.mem1, self.mem2 = self.hidden.reset_mem(), self.last.reset_mem()

    def forward(self, x):
        fired, self.mem1 = self.hidden(self.first(x), self.mem1)
        fired, self.mem2 = self.last(self.second(fired), self.mem2)
        return fired, self.mem2


def test_further_arguments():
    assert_counts(ToldItsSteps(), ToldItsSteps()(XT, 7, False), steps=7)


@pytest.mark.parametrize("kind", [HandsBackItsState, KeepsItsState])
def test_a_forward_pass_of_one_step(kind):
    assert_counts(kind(), Layers()(XT), steps=STEPS)


def test_state_that_training_left_behind_is_cleared_and_then_put_back():
    module = KeepsItsState()
    for _ in range(5):
        module(3 * XT[:13])
    left = module.mem1
    assert_counts(module, Layers()(XT), steps=STEPS)
    assert module.mem1 is left


@pytest.mark.parametrize("batch", [1, 32, 50, 128])
def test_a_fixed_batch_size(batch):
    module = Layers()
    module.frames = lambda x: [x.view(batch, -1)] * STEPS
    assert_counts(module, Layers()(XT))


@pytest.mark.parametrize("layout", ["first", "second", "last"])
@pytest.mark.parametrize("steps", [9, 64])
def test_each_place_of_the_time_axis(layout, steps):
    module, x = Layers(), (torch.rand(40, steps, 64) < XT[:40, None]).float()
    axis = {"first": 0, "second": 1, "last": 2}[layout]
    module.frames = lambda x: x.unbind(axis)
    assert_counts(module, module(x.movedim(1, axis)), x.movedim(1, 2) if layout == "last" else x)


def test_a_loop_that_is_shorter_than_the_data():
    module, x = Layers(), torch.rand(30, 16, 64)
    module.frames = lambda x: [x[:, step] for step in range(12)]
    assert_counts(module, module(x), x)


@pytest.mark.parametrize(
    ("step", "data"),
    [
        (lambda x: x / 255, (XT * 255).round().byte()),
        (lambda x: x.float() / 40, (XT * 255).round().byte()),
        (lambda x: x, (XT * 255).round()),
        (lambda x: x.view(-1, 8, 8).transpose(1, 2).flatten(1), XT.view(-1, 8, 8)),
    ],
)
def test_the_input_reaches_the_first_layer_as_it_does_in_forward(step, data):
    module = Layers()
    module.frames = lambda x: [step(x)] * STEPS
    assert_counts(module, module(data), data)


def test_bytes_that_the_module_cannot_take_are_pixels():
    pixels = (XT * 255).round().byte()
    assert_counts(Layers(), Layers()(pixels / 255), pixels)


def test_a_step_that_only_real_data_shows_is_refused():
    module = Layers()
    module.frames = lambda x: [x.clamp(max=20)] * STEPS
    with pytest.raises(InputError, match="changes its input"):
        our_answers(module, 100 * XT)


def test_the_gain_of_a_rate_code():
    module = Layers()
    module.frames = lambda x: spikegen.rate(x, STEPS, gain=0.25)
    coding = our_answers(module, XT)[2].coding
    assert (coding.encoding, coding.gain.tolist()) == ("rate", pytest.approx([0.25] * 64))


class FourBits(nn.Linear):
    def forward(self, x):
        return nn.functional.linear(
            x, torch.fake_quantize_per_tensor_affine(self.weight, 0.03, 0, -8, 7), self.bias
        )


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize(
    "change", [nn.utils.weight_norm, nn.utils.parametrizations.weight_norm, None]
)
def test_weights_that_are_computed(change):
    module = Layers()
    if change:
        change(module.first)
        for values in module.first.parameters():
            values.data *= 1.5
    else:
        module.first = FourBits(64, 40)
    assert_counts(module, module(XT).detach())
    if change:
        assert share_equal(our_answers(module.state_dict(), XT, steps=STEPS)[1], module(XT)) > 0.98


@pytest.mark.parametrize("reset", ["subtract", "zero"])
def test_lapicque_live_and_in_a_state_dict(reset):
    module = Layers()
    module.hidden = snn.Lapicque(R=5.0, C=2e-3, time_step=1e-3, reset_mechanism=reset)
    assert_counts(module, module(4 * XT), 4 * XT)
    assert (
        share_equal(our_answers(module.state_dict(), 4 * XT, steps=STEPS)[1], module(4 * XT)) > 0.98
    )


class Refractory(snn.Leaky):
    def forward(self, current, mem):
        return super().forward(
            current * (mem <= self.threshold).expand_as(current) if mem.ndim > 1 else current, mem
        )


class Logged(snn.Leaky):
    pass


def test_neurons_that_we_do_not_know_are_refused_or_named():
    module = Layers()
    module.hidden = snn.DeltaLeaky(beta=0.9)
    with pytest.raises(InputError, match=r"'hidden' \(DeltaLeaky; .* not linear between spikes"):
        cqp_deploy.inspect(module)
    module.hidden = Refractory(0.9)
    with pytest.raises(InputError, match=r"'hidden' \(Refractory\)"):
        cqp_deploy.inspect(module)
    module.hidden = Logged(0.9)
    assert any("'hidden' is a Logged" in note for note in cqp_deploy.inspect(module).notes)
