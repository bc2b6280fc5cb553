"""Joins, cuts, resampling, encoders and the frameworks' rarer parts, each beside its own module."""

import norse.torch as norse
import numpy as np
import pytest
import snntorch as snn
import torch
from brevitas.nn import QuantLinear
from snntorch import spikegen
from spikingjelly.activation_based import layer
from torch import nn
from torch.autograd import Variable
from torch.nn import functional
from written_modules import Neurons, hard_reset

import cqp_deploy
from cqp_deploy.importers.live import probing
from cqp_deploy.support.errors import InputError

STEPS = 6
IMAGES = torch.rand(30, 2, 6, 6, generator=torch.Generator().manual_seed(0))
SERIES = torch.rand(30, 10, 8, generator=torch.Generator().manual_seed(0)) ** 2


class Net(nn.Module):
    """`body` takes the module and its input."""

    def __init__(self, body, **parts):
        super().__init__()
        self.body = body
        for name, part in parts.items():
            setattr(self, name, part)
        self.eval()

    def forward(self, x):
        return self.body(self, x)


def fire(currents):
    """Steps × samples × …, with an LIF that is written inline."""
    v, spikes = 0, []
    for current in currents:
        v = 0.75 * v + current
        spikes.append((v > 0.5).float())
        v = v * (1 - spikes[-1])
    return torch.stack(spikes)


def assert_same_scores(module, x, **options):
    found = np.array(
        cqp_deploy.predict(module, data=x, readout="regression", **options).predictions
    )
    with torch.no_grad():
        wanted = module(x).numpy()
    assert wanted.std(axis=0).min() > 1e-3
    # A sum in another order may tip one voltage at its threshold.
    assert (abs(found - wanted).max(axis=1) > 1e-3 * abs(wanted).max()).sum() <= 1


BETWEEN = {
    "joined channels": lambda m, a, b: m.kernel(torch.cat([a, b], 1)),
    "joined, then pooled": lambda m, a, b: m.kernel(functional.max_pool2d(torch.cat([a, b], 1), 2)),
    "a sum, max pooled": lambda m, a, b: m.kernel(
        functional.max_pool2d(a + b, 2).repeat(1, 2, 1, 1)
    ),
    "thinned and padded": lambda m, a, b: (
        functional.pad(a[:, :, ::2, 1::2], (0, 0, 0, 0, 1, 1))
        + functional.avg_pool2d(m.kernel(torch.cat([b, b], 1)), 2)
    ),
    "shuffled": lambda m, a, b: m.kernel(functional.channel_shuffle(torch.cat([a, b], 1), 2)),
    "transposed": lambda m, a, b: m.kernel(torch.cat([a.transpose(2, 3), b], 1)),
    "two padded kernels": lambda m, a, b: m.kernel(m.wide(a + b)),
    "enlarged": lambda m, a, b: functional.adaptive_avg_pool2d(a + b, 12),
    "uneven": lambda m, a, b: functional.adaptive_avg_pool2d(a + b, (4, 5)),
    "interpolated": lambda m, a, b: functional.interpolate(a + b, size=8, mode="bilinear"),
    "reflected": lambda m, a, b: functional.pad(a + b, (1, 1, 1, 1), mode="reflect"),
    "padding that does not count": lambda m, a, b: functional.avg_pool2d(
        a + b, 3, 1, 1, False, False
    ),
    "pooled currents, then weights": lambda m, a, b: m.kernel(
        functional.max_pool2d(m.wide(a + b), 2)
    ),
    "a transposed kernel": lambda m, a, b: m.up(a + b),
    "a transposed kernel in groups": lambda m, a, b: m.grouped(a + b),
    "mean of channels": lambda m, a, b: (a + b).mean(dim=1),
}


@pytest.mark.parametrize("between", BETWEEN)
def test_what_lies_between_two_layers(between):
    def body(m, x):
        a, b = (fire(each(x).expand(STEPS, -1, -1, -1, -1) + 0.2).flatten(0, 1) for each in m.first)
        current = BETWEEN[between](m, a, b).unflatten(0, (STEPS, -1))
        return m.head(fire(current + 0.1).flatten(2)).sum(0)

    first = nn.ModuleList(nn.Conv2d(2, 3, 3, padding=1) for _ in range(2))
    kernels = {"kernel": nn.Conv2d(6, 5, 3, padding=1), "wide": nn.Conv2d(3, 6, 3, padding=1)}
    kernels["up"] = nn.ConvTranspose2d(3, 2, 4, stride=2, padding=1)
    kernels["grouped"] = nn.ConvTranspose2d(
        3, 6, (3, 2), (2, 1), (3, 0), (1, 0), 3, dilation=(1, 2)
    )
    module = Net(body, first=first, head=nn.LazyLinear(3), **kernels)
    module(IMAGES)
    for name in kernels:  # one that is never called would be a warning
        if name not in BETWEEN[between].__code__.co_names:
            delattr(module, name)
    assert_same_scores(module, IMAGES)


def test_several_layers_after_a_mean_over_the_steps():
    def body(m, x):
        rates = fire(m.kernel(x).expand(4, -1, -1, -1, -1) + 0.2).mean(dim=0)
        return m.head(m.norm(m.hidden(rates.mean(dim=(2, 3)))))

    parts = {"hidden": nn.Linear(8, 5), "norm": nn.BatchNorm1d(5), "head": nn.Linear(5, 3)}
    assert_same_scores(Net(body, kernel=nn.Conv2d(2, 8, 3), **parts), IMAGES)


@pytest.mark.parametrize("time", [2, 4])
def test_kernels_and_poolings_with_a_third_axis_for_time(time):
    def flat(size, neutral):
        return (neutral, size, size) if time == 2 else (size, size, neutral)

    def spikes(currents):
        return fire(2 * currents.movedim(time, 0) + 0.2).movedim(0, time)

    def body(m, x):
        x = spikes(m.kernel(x.expand(STEPS + 1, -1, -1, -1, -1).movedim(0, time)))
        x = spikes(m.up(functional.max_pool3d(x, flat(2, 1))))
        x = spikes(m.mixing(functional.avg_pool3d(x, flat(3, 1))))
        return m.head(x.sum(time).flatten(1))

    parts = {
        "kernel": nn.Conv3d(2, 4, flat(3, 1), padding=flat(1, 0)),
        "up": nn.ConvTranspose3d(4, 5, flat(2, 1), flat(2, 1)),
        "mixing": nn.Conv3d(5, 6, 1),
    }
    assert_same_scores(Net(body, head=nn.Linear(24, 3), **parts), IMAGES)


def test_a_first_step_that_is_written_before_the_loop():
    def body(m, x):
        m.layers[0].state = m.layers[2].state = None
        current = 3 * m.first(x.flatten(1))
        total = m.layers(current)
        for _ in range(1, STEPS):
            total = total + m.layers(current)
        return total

    one, other = (Neurons(hard_reset, lambda x: (x > 0).float(), n, None) for n in (20, 9))
    layers = nn.Sequential(one, nn.Linear(20, 9), other, nn.Linear(9, 3))
    layers[1].weight.data += 0.15
    assert_same_scores(Net(body, first=nn.Linear(72, 20), layers=layers), IMAGES)


def test_tensors_that_are_wrapped_in_a_variable():
    def body(m, x):
        spikes = fire(2 * m.first(Variable(x).transpose(0, 1)))
        return m.head(Variable(spikes, requires_grad=False)).sum(0)

    assert_same_scores(Net(body, first=nn.Linear(8, 12), head=nn.Linear(12, 3)), SERIES)
    assert Variable(torch.ones(1), requires_grad=True).requires_grad


@torch.jit.script
def charged(v, current, spikes):
    return 0.75 * v * (1 - spikes) + current


def test_neurons_with_a_scripted_step_and_a_batch_norm_of_their_voltage():
    def body(m, x):
        v = spikes = torch.zeros(len(x), 12)
        threshold, _ = torch.tensor([0.5, 0.0]).to(x)
        total = 0
        for frame in x.transpose(0, 1):
            v = charged(v, 2 * m.first(frame), spikes)
            spikes = (m.norm(v) / threshold > 1).float()
            total = total + m.head(spikes)
        return total

    norm = nn.BatchNorm1d(12)
    norm.running_mean.uniform_(-0.2, 0.2), norm.running_var.uniform_(0.5, 2)
    assert_same_scores(Net(body, first=nn.Linear(8, 12), norm=norm, head=nn.Linear(12, 3)), SERIES)
    assert "__call__" not in vars(type(Variable))


def test_a_record_of_the_steps_that_begins_at_rest():
    def body(m, x):
        trace = [torch.zeros(len(x), 3)]
        for spikes in fire(2 * m.first(x.transpose(0, 1))):
            trace.append(0.8 * trace[-1] + m.head(spikes))
        return torch.stack(trace)

    module = Net(body, first=nn.Linear(8, 12), head=nn.Linear(12, 3))
    found = cqp_deploy.predict(module, data=SERIES, readout="last-voltage").predictions
    assert (np.array(found) != module(SERIES)[-1].argmax(1).numpy()).sum() <= 1


def test_a_large_module_is_recorded_on_few_samples(monkeypatch):
    module, batches = two_layers(lambda x: x.expand(STEPS, -1, -1)), []
    module.register_forward_hook(lambda _, given, result: batches.append(len(result)))
    monkeypatch.setattr(probing, "_LARGE_RECORD", 10_000)
    assert_same_scores(module, IMAGES)
    assert 3 in batches
    assert probing.PROBE_SAMPLES not in batches


class WithLoss(nn.Module):
    def __init__(self, teaches):
        super().__init__()
        self.first, self.head, self.teaches = nn.Linear(8, 12), nn.Linear(12, 3), teaches

    def forward(self, x, labels, epoch):
        current = 2 * self.first(x.transpose(0, 1)) + self.teaches * labels.t()[..., None]
        scores = self.head(fire(current)).transpose(0, 1)
        loss = functional.cross_entropy(scores.transpose(1, 2), labels) / (epoch + 1)
        return loss, scores.sum(1)


def test_labels_that_only_enter_a_loss_get_a_stand_in():
    module = WithLoss(teaches=0).eval()
    found = cqp_deploy.predict(module, data=SERIES, readout="regression").predictions
    wanted = module(SERIES, torch.ones(30, 10).long(), 5)[1].detach().numpy()
    assert (abs(found - wanted).max(axis=1) > 1e-3).sum() <= 1


def test_labels_that_reach_the_neurons_are_refused():
    with pytest.raises(InputError, match="depends on 'labels'"):
        cqp_deploy.predict(WithLoss(teaches=0.3), data=SERIES)


def two_layers(code):
    def body(m, x):
        return m.head(fire(2 * m.first(code(x.flatten(1))) + 0.1)).sum(0)

    return Net(body, first=nn.Linear(72, 20), head=nn.Linear(20, 3))


CODES = {
    "threshold": lambda x: (x > 0.4).float().expand(STEPS, -1, -1),
    "above zero": lambda x: (x - 0.5 > 0).float().expand(STEPS, -1, -1),
    "levels": lambda x: (x.clamp(0, 1) * 7).round().expand(STEPS, -1, -1) / 7,
    "latency": lambda x: spikegen.latency(x, STEPS, tau=2.0, threshold=0.1, clip=True, bypass=True),
    "linear latency": lambda x: spikegen.latency(x, STEPS, linear=True, normalize=True),
    "falling threshold": lambda x: torch.stack([x >= 1 - t / STEPS for t in range(STEPS)]).float(),
}


@pytest.mark.parametrize("code", CODES)
def test_an_encoder_that_gives_each_value_its_own_spikes(code):
    assert_same_scores(two_layers(CODES[code]), IMAGES)


def signed(x):
    x = x.expand(400, -1, -1)
    return (2 * torch.rand_like(x) <= x.abs()).float() * x.sign()


@pytest.mark.slow
@pytest.mark.parametrize("code", ["latency", "threshold", "signed"])
def test_the_bundle_has_the_encoder(code, tmp_path):
    module = two_layers(CODES.get(code, lambda x: signed(x)[:30]))
    x = IMAGES if code in CODES else 2 * IMAGES - 1
    done = cqp_deploy.export(module, data=x, out=tmp_path / "bundle", readout="regression")
    assert cqp_deploy.verify(done.bundle, data=x).passed
    found = np.array(cqp_deploy.predict(done.bundle, data=x).predictions)
    wanted = torch.stack([module(x) for _ in range(8)]).mean(0).detach().numpy()
    assert np.corrcoef(*((each - each.mean(0)).ravel() for each in (found, wanted)))[0, 1] > 0.6


def test_an_encoder_that_compares_inputs_is_refused_with_its_line():
    module = two_layers(lambda x: (x > x.mean(1, keepdim=True)).float().expand(STEPS, -1, -1))
    with pytest.raises(InputError, match=r"changes its input .* gt \(test_any_module.py:\d+"):
        cqp_deploy.predict(module, data=IMAGES)


def without_state(m, x):
    return sum(m.head(m.cell(m.first(frame))[0]) for frame in (40 * x).unbind(1))


def on_a_gpu(m, x):
    kept = torch.ones(1, device="cuda") * torch.ones(1).to("cuda:0")
    return m.head(fire(m.first(3 * x.transpose(0, 1).cuda()) * kept)).sum(0)


def delayed(m, x):
    m.delay.reset()
    return sum(m.head(m.delay(spikes)) for spikes in fire(3 * m.first(x.transpose(0, 1))))


def asks_for_a_shape(m, x):
    currents = torch.zeros(x.shape[1], *m.first(x[:, 0]).shape)
    for step in range(x.shape[1]):
        currents[step] = m.first(x[:, step])
    return m.head(fire(torch.einsum("tbn,n->tbn", currents, torch.linspace(1, 4, 20)))).sum(0)


def in_parallel(m, x):
    return m.head(m.cell(3 * m.first(x.transpose(0, 1)))).sum(0)


def plainly(m, x):
    return m.head(fire(3 * m.first(x.transpose(0, 1)))).sum(0)


STOCK = {
    "Norse without state": (without_state, lambda: {"cell": norse.LIFCell()}),
    "SpikingJelly's Delay": (delayed, lambda: {"delay": layer.Delay(2)}),
    "LeakyParallel": (
        in_parallel,
        lambda: {"cell": snn.LeakyParallel(20, 20, 0.75, threshold=0.6)},
    ),
    "Brevitas": (plainly, lambda: {"first": QuantLinear(8, 20, weight_bit_width=4)}),
    "a call for a shape": (asks_for_a_shape, dict),
}


@pytest.mark.parametrize("part", STOCK)
def test_rarer_parts(part):
    body, parts = STOCK[part]
    usual = {"first": nn.Linear(8, 20), "head": nn.Linear(20, 3)}
    assert_same_scores(Net(body, **usual | parts()), SERIES)


@pytest.mark.skipif(torch.cuda.is_available(), reason="this machine has a GPU")
def test_a_module_that_asks_for_a_gpu_runs_without_one():
    parts = {"first": nn.Linear(8, 20), "head": nn.Linear(20, 3)}
    found, wanted = (
        cqp_deploy.predict(Net(body, **parts), data=SERIES, readout="regression").predictions
        for body in (on_a_gpu, lambda m, x: m.head(fire(m.first(3 * x.transpose(0, 1)))).sum(0))
    )
    assert found == wanted


def test_a_module_that_takes_one_series_with_no_batch():
    def body(m, series):
        currents = [3 * torch.mv(m.first.weight, frame) for frame in series]
        return m.head.weight @ fire(currents).sum(0)

    module = Net(body, first=nn.Linear(8, 20, bias=False), head=nn.Linear(20, 3, bias=False))
    found = cqp_deploy.predict(module, data=SERIES, readout="regression").predictions
    wanted = torch.stack([module(series) for series in SERIES]).detach()
    assert (abs(torch.tensor(found) - wanted).amax(dim=1) > 1e-3).sum() <= 1


@pytest.mark.parametrize("bend", [nn.LeakyReLU(0.1), nn.PReLU(4, 0.3)], ids=["LeakyReLU", "PReLU"])
def test_a_relu_that_leaks(bend):
    layers = nn.Conv2d(2, 4, 3), bend, nn.MaxPool2d(2), nn.Flatten(), nn.Linear(16, 3)
    assert_same_scores(nn.Sequential(*layers).eval(), IMAGES)


@pytest.mark.parametrize(
    ("state", "most", "note"),
    [
        ("v", 0.5, "from the mean of those"),
        ("v", 4, "from the mean of those"),
        ("rise", 4, "starts from 0"),
    ],
)
def test_a_state_that_starts_at_random(state, most, note):
    def body(m, x):
        currents, spikes = 3 * m.first(x.transpose(0, 1)), []
        start = most * torch.rand(currents.shape[1:])
        rise, v = (start, 0) if state == "rise" else (0, start)
        for current in currents:
            v = 0.8 * v + current
            spikes.append((v - rise > 1).float())
            rise = 0.5 * rise + spikes[-1] if state == "rise" else 0
            v = v * (1 - spikes[-1])
        return m.head(torch.stack(spikes)).sum(0)

    module = Net(body, first=nn.Linear(8, 20), head=nn.Linear(20, 3))
    assert any(note in each for each in cqp_deploy.predict(module, data=SERIES).notes)


def test_a_refusal_lists_all_that_stands_in_the_way_by_name_and_line():
    def body(m, x):
        spikes = fire(m.norm(m.first(x.transpose(0, 1))))
        tokens = spikes.unflatten(2, (4, 5))
        spikes = fire((tokens @ tokens.transpose(2, 3)).flatten(2))
        gated = m.gate(spikes * spikes.flip(2))
        return m.head(m.odd(gated, as_series=True)).sum(0)

    odd = Neurons(hard_reset, lambda excess: (excess > 0).float(), 16, lambda v, _: v * v)
    parts = {"first": nn.Linear(8, 20), "norm": nn.LayerNorm(20), "gate": nn.Linear(16, 16)}
    with pytest.raises(InputError) as refusal:
        cqp_deploy.predict(Net(body, odd=odd, head=nn.Linear(16, 3), **parts), data=SERIES)
    for name in ("LayerNorm", "as in attention", "a product of two signals"):
        assert f"{name}, at test_any_module.py:" in refusal.value.cause
    assert "not linear between spikes" in refusal.value.cause


def test_a_live_block_of_lava_dl_is_shown_the_way_through_netx():
    block = type("Dense", (nn.Linear,), {"__module__": "lava.lib.dl.slayer.block.cuba"})(8, 3)
    with pytest.raises(InputError, match=r"a live block of lava-dl.*export_hdf5"):
        cqp_deploy.predict(nn.Sequential(block), data=SERIES)


@pytest.mark.slow
def test_a_live_module_of_rockpool_is_shown_the_way_through_nir():
    modules = pytest.importorskip("rockpool.nn.modules")
    with pytest.raises(InputError, match=r"a live module of Rockpool.*to_nir"):
        cqp_deploy.predict(modules.LIFTorch(8), data=SERIES)
    assert callable(modules.to_nir)


def test_a_batch_norm_for_each_step_is_refused_for_that():
    def body(m, x):
        currents = [norm(m.first(frame)) for norm, frame in zip(m.norms, x.unbind(1), strict=True)]
        return m.head(fire(currents)).sum(0)

    norms = nn.ModuleList(nn.BatchNorm1d(12) for _ in range(10))
    for norm in norms:
        norm.running_var.uniform_(0.1, 1)
    module = Net(body, first=nn.Linear(8, 12), norms=norms, head=nn.Linear(12, 3))
    with pytest.raises(
        InputError, match=r"'norms' \(a batch norm with other constants for each step"
    ):
        cqp_deploy.predict(module, data=SERIES)


def test_the_data_decides_for_a_module_that_takes_images_and_series():
    def body(m, x):
        x = x if x.ndim == 3 else x[:, None].expand(-1, STEPS, -1)
        return m.head(fire(2 * m.first(x.transpose(0, 1)))).sum(0)

    module = Net(body, first=nn.Linear(8, 12), head=nn.Linear(12, 3))
    assert_same_scores(module, SERIES)
    assert_same_scores(module, SERIES[:, 0])


def test_a_pooling_of_volumes_that_gets_steps_and_samples_first():
    def body(m, x):
        spikes = fire(m.kernel(x).expand(STEPS, -1, -1, -1, -1) + 0.2)
        return m.head(functional.avg_pool3d(spikes, (1, 2, 2)).flatten(2)).sum(0)

    assert_same_scores(Net(body, kernel=nn.Conv2d(2, 4, 3), head=nn.Linear(16, 3)), IMAGES)


def test_running_means_are_answered_by_the_last():
    def body(m, x):
        total, means = 0, []
        for step, spikes in enumerate(fire(2 * m.first(x).expand(STEPS, -1, -1) + 0.2), 1):
            total = total + m.head(spikes)
            means += [total / step] * (step % 2 == 0)
        return means

    module = Net(body, first=nn.Linear(8, 12), head=nn.Linear(12, 3))
    found = cqp_deploy.predict(module, data=SERIES[:, 0], readout="regression").predictions
    assert (abs(found - module(SERIES[:, 0])[-1].detach().numpy()).max(axis=1) > 1e-3).sum() <= 1


def counting(count):
    def body(m, x):
        v, total = 0, 0
        for frame in x.transpose(0, 1):
            v = 0.9 * v + 4 * m.first(frame)
            spikes = count(v / 0.4)
            v, total = v - 0.4 * spikes, total + m.head(spikes)
        return total

    return Net(body, first=nn.Linear(8, 12), head=nn.Linear(12, 3))


COUNTS = {
    "clipped": lambda level: level.floor().clamp(0, 3),
    "without a limit": lambda level: torch.floor(level).relu(),
}


@pytest.mark.parametrize("count", COUNTS)
def test_written_neurons_that_fire_several_times_a_step(count):
    assert_same_scores(counting(COUNTS[count]), SERIES)


def test_a_count_that_may_be_negative_is_refused():
    with pytest.raises(InputError, match="a count that may be negative"):
        cqp_deploy.predict(counting(torch.floor), data=SERIES)


def test_a_last_bias_that_is_added_apart_before_a_softmax():
    def body(m, x):
        return (m.first(x).relu() @ m.head.weight.T + m.head.bias).softmax(dim=1)

    module, x = Net(body, first=nn.Linear(8, 12), head=nn.Linear(12, 3)), 4 * SERIES[:, 0]
    with torch.no_grad():
        module.head.bias -= module(x).log().mean(dim=0)  # so that every class wins sometimes
    found = cqp_deploy.predict(module, data=x).predictions
    assert found == module(x).argmax(dim=1).tolist()
