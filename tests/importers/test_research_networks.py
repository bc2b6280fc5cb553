"""The ways in which research repositories write their networks, each as a small module."""

import pytest
import torch
from spikingjelly.activation_based.neuron import LIFNode
from torch import nn
from torch.nn import functional

import cqp_deploy
from cqp_deploy.importers.live import probing
from cqp_deploy.importers.live.module import import_module
from cqp_deploy.importers.options import Options
from cqp_deploy.simulation.float_model import run_layers
from cqp_deploy.support.errors import InputError

STEPS, IMAGE = 5, (2, 6, 6)
DECAYING = 0.8 ** torch.arange(STEPS).flip(0).view(-1, 1, 1)


def fire(excess):
    return (excess >= 0).float()


def hard_reset(v, current):
    spikes = fire((v := 0.5 * v + current) - 0.5)
    return spikes, v * (1 - spikes)


def lif(currents, step=hard_reset, v=0):
    sent = []
    for current in currents:
        spikes, v = step(v, current)
        sent.append(spikes)
    return torch.stack(sent)


def on_steps(layer, series):
    return layer(series.flatten(0, 1)).unflatten(0, series.shape[:2])


def filtered(series):
    trace, traces = 0, []
    for frame in series:
        traces.append(trace := 0.6 * trace + 0.4 * frame)
    return torch.stack(traces)


class Net(nn.Module):
    """`body` takes the module and steps × samples × images."""

    def __init__(self, body, is_series=False):
        super().__init__()
        torch.manual_seed(0)
        self.body, self.shape = body, (STEPS, *IMAGE) if is_series else IMAGE
        self.first, self.second = nn.Conv2d(2, 4, 3, padding=1), nn.Conv2d(4, 4, 3, padding=1)
        self.head, self.other_head = nn.Linear(144, 3), nn.Linear(144, 3)
        self.by_pixel, self.by_channel = nn.Conv2d(4, 4, 1), nn.Linear(4, 3)
        for layer in self.children():
            layer.weight.data *= 3

    def forward(self, x):
        is_series = len(self.shape) > len(IMAGE)
        return self.body(self, x.transpose(0, 1) if is_series else x.repeat(STEPS, 1, 1, 1, 1))

    def hidden(self, x, **neurons):
        return lif(on_steps(self.first, x), **neurons)


def imported(module):
    return import_module(module, Options(), lambda _: module.shape)


def assert_same_answers(module):
    found, x = imported(module), torch.rand(30, *module.shape)
    frames = x.view(30, -1, 72).transpose(0, 1).expand(STEPS, -1, -1)
    readout = found.original.forms[0].readout
    last = run_layers(found.layers, frames, STEPS).layers[-1]
    ours = readout.scores(last.voltage if readout.reads_voltage else last.spikes)
    with torch.no_grad():
        theirs = module(x)
    theirs = (theirs[0] if isinstance(theirs, tuple) else theirs).flatten(1)
    assert theirs.std(dim=0).max() > 0.01
    # A sum in another order may tip one voltage at its threshold.
    assert ((ours - theirs).abs() > 1e-3).any(dim=1).sum() <= 1
    return found


def shortcut_of_currents(m, x):
    currents = on_steps(m.first, x)
    return m.by_channel((on_steps(m.second, lif(currents)) + currents).mean(0).mean((2, 3)))


def convolution_after_the_mean(m, x):
    return m.by_pixel(m.hidden(x).mean(0)).mean((2, 3))


def enlarged_image(m, x):
    image = on_steps(m.by_pixel, m.hidden(x)).mean(0)
    return functional.interpolate(image, scale_factor=2, mode="bilinear")


def sum_of_heads(m, x):
    early = m.hidden(x)
    late = lif(on_steps(m.second, early))
    return m.other_head(early.flatten(2)).mean(0) + m.head(late.flatten(2)).mean(0)


def joined_spiking_heads(m, x):
    spikes = m.hidden(x).flatten(2)
    return torch.cat([lif(m.head(spikes)), lif(m.other_head(spikes))], dim=2).mean(0)


def decaying_sum(m, x):
    return (m.head(m.hidden(x).flatten(2)) * DECAYING).sum(0) / DECAYING.sum()


def head_after_a_decaying_sum(m, x):
    return m.head((m.hidden(x).flatten(2) * DECAYING).sum(0))


def decaying_count(m, x):
    return (lif(m.head(m.hidden(x).flatten(2))) * DECAYING).sum(0)


def first_step_before_the_loop(m, x):
    current = m.first(x[0])
    v, total = current, (spikes := fire(current - 0.5))
    for _ in range(STEPS - 1):
        v = 0.9 * (v - 0.5 * spikes) + m.second(spikes) + current
        total = total + (spikes := fire(v - 0.5))
    return m.head(total.flatten(1))


def surrogate_along_a_shortcut(m, x):
    def step(v, current):
        smooth = (v := 0.25 * v + current).clamp(0, 1)
        spikes = (fire(v - 0.5) - smooth).detach() + smooth
        return spikes, v * (1 - spikes)

    spikes = m.hidden(x)
    for layer in (m.second, m.by_pixel):
        spikes = lif(on_steps(layer, spikes) + spikes, step)
    return m.head(spikes.flatten(2)).mean(0)


def spikes_straight_into_a_state(m, x):
    v = w = total = 0
    for frame in x:
        early, v = hard_reset(v, m.first(frame))
        w = 0.9 * w + early
        late = fire(w - 1.5)
        w, total = w * (1 - late), total + m.head(late.flatten(1))
    return total


def started_by_a_call(m, x):
    currents = [m.first(frame) for frame in x]
    spikes = lif([torch.full_like(currents[0], 0.3), *currents], soft_reset)
    return m.head(spikes[1:].flatten(2)).mean(0)


def neurons_on_the_input(m, x):
    return m.head(m.hidden(lif(x)).flatten(2)).mean(0)


def resampled_input(m, x):
    x = on_steps(lambda image: functional.interpolate(image[..., 1:4, 1:4], size=6), x)
    return m.head(m.hidden(x).flatten(2)).mean(0)


@pytest.mark.parametrize(
    "body",
    [
        *(shortcut_of_currents, convolution_after_the_mean, enlarged_image, sum_of_heads),
        *(joined_spiking_heads, decaying_sum, head_after_a_decaying_sum, decaying_count),
        *(first_step_before_the_loop, surrogate_along_a_shortcut, spikes_straight_into_a_state),
        *(started_by_a_call, resampled_input),
    ],
)
def test_the_import_answers_as_the_module_does(body):
    assert_same_answers(Net(body))


def test_neurons_may_come_before_any_weights():
    assert len(assert_same_answers(Net(neurons_on_the_input, is_series=True)).layers) == 3


def test_a_filter_before_the_weights_becomes_a_synaptic_current():
    def body(m, x):
        return lif(m.head(filtered(m.hidden(filtered(x))).flatten(2))).mean(0)

    for layer in assert_same_answers(Net(body, is_series=True)).layers:
        assert len(layer.incoming) == 1
        assert layer.neuron.synaptic_decay.allclose(torch.tensor(0.6))


def other_reset(v, current):
    spikes = fire((v := 0.5 * v + current) - 0.5)
    return spikes, v * (1 - spikes) + 0.2 * spikes


def soft_reset(v, current):
    spikes = fire((v := v + current) - 0.6)
    return spikes, v - 0.6 * spikes


def rounded(v, current):
    return current.clamp(0, 4).round() / 4, v


def divided(v, current):
    count = ((v := v + current).clamp(min=0) // 0.5).clamp(max=3)
    return count, v - 0.5 * count


def rounded_with_a_memory(v, current):
    count = (v := 0.25 * v + current).clamp(0, 4).round()
    return count, v - count


def with_neurons(step, start=0):
    return Net(lambda m, x: m.head(m.hidden(x, step=step, v=start).flatten(2)).mean(0))


@pytest.mark.parametrize(
    ("step", "start"), [(other_reset, 0), (soft_reset, 0.3), (rounded, 0), (divided, 0)]
)
def test_neurons_need_no_feedback_that_pruning_could_remove(step, start):
    layers = assert_same_answers(with_neurons(step, start)).layers
    assert not any(layer.is_recurrent for layer in layers)


def test_of_two_spiking_heads_the_first_is_imported_with_a_warning():
    def body(m, x):
        spikes = m.hidden(x).flatten(2)
        return lif(m.head(spikes)).mean(0), lif(m.other_head(spikes)).mean(0)

    found = assert_same_answers(Net(body))
    assert len(found.layers) == 2
    assert any("output 2" in str(doubt) for doubt in found.doubts)


def test_a_rate_code_for_all_steps_at_once():
    def body(m, x):
        return m.head(m.hidden((torch.rand_like(x) < x).float()).flatten(2)).mean(0)

    assert imported(Net(body)).encoding == "rate"


def ternary(v, current):
    spikes = fire((v := 0.25 * v + current) - 0.5) - fire(-0.5 - v)
    return spikes, v * (1 - spikes.abs())


def late_steps_only(m, x):
    return m.head(m.hidden(x).flatten(2))[2:].mean(0)


def relu_in_the_head(m, x):
    return m.by_channel(m.by_pixel(m.hidden(x).mean(0)).relu().mean((2, 3)))


def relu_before_neurons(m, x):
    return m.head(lif(on_steps(m.second, m.hidden(x)).relu()).flatten(2)).mean(0)


def parallel_neurons(m, x):
    currents = on_steps(m.first, x)
    spikes = fire(torch.ones(STEPS, STEPS).tril() @ currents.flatten(1) - 1)
    return m.head(spikes.view(currents.shape).flatten(2)).mean(0)


@pytest.mark.parametrize(
    ("module", "cause"),
    [
        (Net(late_steps_only), "steps count unequally"),
        (Net(relu_in_the_head), r"the function relu, at test_research_networks.py:\d+"),
        (Net(relu_before_neurons), "not linear between spikes, because of relu"),
        (Net(parallel_neurons), "weights between the steps"),
        (with_neurons(ternary), "a second threshold"),
        (with_neurons(rounded_with_a_memory), "round their count"),
    ],
)
def test_a_refusal_names_the_cause(module, cause):
    with pytest.raises(InputError, match=cause):
        imported(module)


def test_only_bits_are_kept_of_a_run_with_random_spikes():
    original = imported(with_neurons(hard_reset)).original
    seen = original.prober.trace(original.layout, original.prober.noise(original.layout), 0)
    (calls,) = seen.tape.neurons.values()
    assert calls.outputs.is_binary
    assert calls.inputs.shape[0] == 0
    assert not any(seen.tape.crossings.values())


def test_a_failure_names_the_layer_of_the_try_that_failed(monkeypatch):
    def body(m, x):
        return m.by_channel(m.hidden(x).flatten(2))

    monkeypatch.setattr(probing, "_LARGE_RECORD", 4)
    with pytest.raises(InputError, match=r"batch of \(3, 2, 6, 6\), in 'by_channel'"):
        imported(Net(body))


@pytest.mark.slow
@pytest.mark.parametrize(
    "module",
    [Net(decaying_sum), Net(neurons_on_the_input, is_series=True), with_neurons(other_reset)],
    ids=["decaying sum", "neurons on the input", "other reset"],
)
def test_the_bundle_answers_as_the_module_does(module, tmp_path):
    x = torch.rand(200, *module.shape, generator=torch.Generator().manual_seed(0))
    exported = cqp_deploy.export(module, data=x, keep="steps", out=tmp_path / "b")
    assert exported.fidelity.agreement > 0.8


@pytest.mark.slow
def test_the_module_of_a_result_takes_the_steps_where_its_data_had_them(tmp_path):
    class StepsLast(nn.Module):
        def __init__(self):
            super().__init__()
            self.first, self.head = nn.Linear(4, 12), nn.Linear(12, 3)

        def forward(self, x):
            return self.head(lif(3 * self.first(x.movedim(-1, 0)))).sum(0)

    module, x = StepsLast(), torch.rand(20, 4, 9)
    ours = cqp_deploy.export(module, data=x, keep="steps", out=tmp_path / "b").to_module()
    assert ours(x).std(dim=0).min() > 0
    assert ours(x).equal(ours(x.transpose(1, 2)))


def test_a_frameworks_neurons_whose_subclass_unfolds_the_steps():
    class Unfolding(LIFNode):
        time_step = STEPS

        def forward(self, x):
            steps = x.unflatten(0, (self.time_step, -1))
            return lif(steps).flatten(0, 1)

    class Folded(nn.Sequential):
        def forward(self, x):
            return super().forward(x).view(STEPS, -1, 3).mean(dim=0)

    torch.manual_seed(0)
    module = Folded(nn.Linear(8, 16), Unfolding(), nn.Linear(16, 3))
    x = 3 * torch.randn(60, 8)
    wanted = module(x.repeat(STEPS, 1)).argmax(dim=1)
    assert len(wanted.unique()) > 1
    ours = torch.tensor(cqp_deploy.predict(module, data=x.numpy()).predictions)
    assert (ours == wanted).float().mean() > 0.95


def test_an_oscillating_neuron_is_not_said_to_have_a_changing_constant():
    def oscillating(state, current):
        u, v, tired = state or (torch.zeros(1),) * 3
        u, v = (0.9 - 0.3 * tired) * u - 0.4 * v + current, 0.4 * u + 0.9 * v
        spikes = fire(u - tired - 0.5)
        return spikes, (u, v, 0.9 * tired + spikes)

    module = Net(lambda m, x: m.head(lif(on_steps(m.first, x), oscillating).flatten(2)).mean(0))
    with pytest.raises(InputError, match="do more after a spike than reset and adapt"):
        cqp_deploy.check(module, data=torch.rand(4, *IMAGE).numpy())
