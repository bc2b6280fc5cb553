"""Whatever `forward` answers with, the import, the integers and the bundle's own program do too."""

import subprocess

import numpy as np
import pytest
import snntorch as snn
import torch
from modules import DIGITS, STEPS, XT, YT, TwoLayers, X, Y, our_answers, share_equal, trained
from torch import nn

import cqp_deploy
from cqp_deploy import InputError
from cqp_deploy.backends.bundle import open_bundle
from cqp_deploy.backends.lava.verify.environment import lava_python
from cqp_deploy.simulation.integer_model import simulate_chip

SCALES, SHIFTS = torch.linspace(0.5, 3, 10), torch.linspace(-1, 1, 10)
NEVER, ZERO = {"reset_mechanism": "none"}, {"reset_mechanism": "zero"}


def first_spike_times(spikes, _):
    return (spikes.cumsum(0) == 0).sum(0)


def pooled(spikes):
    return nn.functional.avg_pool1d(spikes.transpose(0, 1), 4).mean(1)


# What forward() returns, its module's options, and the readout that must be found.
ANSWERS = {
    "count": (lambda s, v: s.sum(0), {}, "the sum of the spikes"),
    "rate": (lambda s, v: s.mean(0), {}, "the sum of the spikes"),
    "count without a reset": (lambda s, v: s.sum(0), NEVER, "the sum of the spikes"),
    "scaled count": (lambda s, v: s.sum(0) * SCALES + SHIFTS, {}, "the sum of the spikes, scaled"),
    "log-softmax": (lambda s, v: s.sum(0).log_softmax(1), {}, "the sum of the spikes"),
    "class": (lambda s, v: s.sum(0).argmax(1), {}, "the sum of the spikes"),
    "in a dict": (lambda s, v: {"loss": s.mean(), "y": v.mean(0)}, {}, "the sum of the voltage"),
    "voltage of a spiking layer": (lambda s, v: v.mean(0), ZERO, "the sum of the voltage"),
    "last voltage": (lambda s, v: v[-1], {}, "the voltage on the last step"),
    "softmax of the peak": (lambda s, v: v.amax(0).softmax(1), NEVER, "the peak of the voltage"),
    "voltage after the reset": (
        lambda s, v: v.mean(0),
        ZERO | {"reset_delay": False},
        "the sum of the voltage after reset",
    ),
    "threshold of 30": (lambda s, v: v.mean(0), {"threshold": 30.0}, "the sum of the voltage"),
    "first spike": (first_spike_times, {}, "the earliest of the spikes"),
    "vote": (lambda s, v: pooled(s), {"outputs": 40}, "the sum of the spikes, from 40 neurons"),
    "interleaved": (
        lambda s, v: s.sum(0).view(-1, 3, 10).sum(1),
        {"outputs": 30},
        "the sum of the spikes, from 30 neurons",
    ),
}


def lively(answer, **options):
    """Untrained, with weights that make every output fire on some samples."""
    module = TwoLayers(answer, **options).requires_grad_(False)
    module.second.weight *= 3
    return module


@pytest.mark.parametrize("kind", ANSWERS)
def test_the_import_decides_as_forward_does(kind):
    answer, options, description = ANSWERS[kind]
    module = lively(answer, **options)
    answers, _, network = our_answers(module, XT)
    theirs = module(XT)["y"] if kind == "in a dict" else module(XT)
    if kind != "class":
        theirs = theirs.argmin(1) if kind == "first spike" else theirs.argmax(1)
    assert network.readout.description.startswith(description)
    assert len(theirs.unique()) > 1
    assert share_equal(answers, theirs) > 0.95


@pytest.mark.slow
@pytest.mark.parametrize(
    "kind",
    [
        "scaled count",
        "voltage of a spiking layer",
        "last voltage",
        "voltage after the reset",
        "softmax of the peak",
        "first spike",
        "vote",
    ],
)
def test_lava_and_the_bundles_program_decode_as_the_integer_model_does(kind, tmp_path):
    answer, options, _ = ANSWERS[kind]
    bundle = cqp_deploy.export(lively(answer, **options), data=XT, out=tmp_path / "bundle").bundle
    ours = simulate_chip(open_bundle(bundle).chip, XT.numpy()).answers
    found = cqp_deploy.verify(bundle, data={"test": (XT, ours)})
    assert (found.mismatches, found.accuracy) == (0, 1.0)
    chosen = torch.stack([(ours == c).nonzero()[0, 0] for c in ours.unique()])
    assert len(chosen) > 1
    assert printed(bundle, XT[chosen]) == [[c] for c in ours.unique().tolist()]


def printed(bundle, samples):
    np.save(bundle.parent / "samples.npy", samples.numpy())
    command = [lava_python(None), bundle / "run.py", bundle.parent / "samples.npy"]
    lines = subprocess.run(command, capture_output=True, text=True, check=True).stdout.splitlines()
    return [list(map(float, line.split())) for line in lines]


@pytest.mark.parametrize("on", ["spikes", "voltage"])
def test_a_linear_head_after_the_time_loop(on):
    head = nn.Linear(10, 4)
    module = lively(lambda s, v: head(s.mean(0) if on == "spikes" else v[-1]))
    module.head = head.requires_grad_(False)
    answers, _, network = our_answers(module, XT)
    assert (len(network.layers), network.outputs) == (3 if on == "spikes" else 2, 4)
    assert share_equal(answers, module(XT).argmax(1)) > 0.95


@pytest.mark.slow
def test_an_answer_that_no_readout_gives_is_refused_until_one_is_named(tmp_path):
    module = trained(TwoLayers(lambda s, v: s[3:].sum(0)))
    with pytest.raises(InputError, match=r"none of the readouts.*--readout"):
        cqp_deploy.evaluate(module, data=DIGITS)
    found = cqp_deploy.export(
        module, data=DIGITS, readout="count", out=tmp_path / "bundle"
    ).fidelity
    assert found.original == pytest.approx(share_equal(module(XT).argmax(1), YT), abs=0.011)
    assert found.agreement > 0.8


@pytest.fixture(scope="module")
def populations():
    module = TwoLayers(lambda s, v: s, outputs=40)

    def scores(x):
        return module(x).sum(0).view(-1, 10, 4).sum(2)

    trained(module, lambda x, y: nn.functional.cross_entropy(scores(x) / 3, y))
    return module, scores(XT).argmax(1)


@pytest.mark.parametrize("as_file", [False, True])
@pytest.mark.parametrize(
    "data", [DIGITS, {"test": (XT, YT)}, {"test": (XT, YT.numpy().astype(str).astype("O") + "!")}]
)
def test_populations_are_seen_from_the_number_of_classes(populations, as_file, data):
    module, theirs = populations
    answers, _, _ = our_answers(module.state_dict() if as_file else module, data, steps=STEPS)
    assert share_equal(answers, theirs) > 0.97
    assert share_equal(theirs, YT) > 0.7


def test_without_labels_a_flag_names_the_populations(populations):
    module, theirs = populations
    assert share_equal(our_answers(module, XT, readout="population:10")[0], theirs) > 0.97
    with pytest.raises(InputError, match="classes that divide"):
        our_answers(module, XT, readout="population:7")
    with pytest.raises(InputError, match="not a known readout"):
        our_answers(module, XT, readout="spikes")


def test_data_with_half_the_classes_is_not_taken_for_populations():
    module = trained(TwoLayers())
    network = our_answers(module, {"test": (XT[YT < 5], YT[YT < 5])})[2]
    assert network.outputs == 10


def test_a_threshold_that_is_never_reached_marks_a_readout_in_a_file_too():
    module = trained(TwoLayers(lambda s, v: v.mean(0), threshold=300.0))
    answers, _, network = our_answers(module.state_dict(), {"test": (XT, YT)}, steps=STEPS)
    assert network.layers[-1].sends == "nothing"
    assert "never reaches its threshold" in network.history.doubts[0]
    assert share_equal(answers, module(XT).argmax(1)) > 0.97


@pytest.mark.slow
@pytest.mark.parametrize(
    ("answer", "options", "cut"),
    [
        (lambda s, v: v.mean(0)[:, 0] - 0.3, NEVER, 0.0),
        (lambda s, v: v[-1].sigmoid(), NEVER, 0.5),
        (lambda s, v: s.mean(0), {}, 0.5),
    ],
)
def test_one_output_for_two_classes(answer, options, cut, tmp_path):
    module, y, yt = TwoLayers(answer, outputs=1, **options), (Y > 4).long(), (YT > 4).long()
    trained(
        module,
        lambda x, y: (module(x).flatten() - cut - (y - 0.5)).square().mean(),
        y=y,
        updates=200,
    )
    data, theirs = {"train": (X, y), "test": (XT, yt)}, module(XT).flatten() > cut
    assert share_equal(our_answers(module, data)[0], theirs) > 0.97
    pruned = cqp_deploy.prune(module, data=data, sparsity=0.2, out=tmp_path / "model")
    assert min(share_equal(theirs, yt), pruned.accuracy) > 0.7


def targets(x):
    return torch.stack([40 * x[:, :32].mean(1) + 100, x[:, 20:44].mean(1) - x[:, 44:].mean(1)], 1)


def r_squared(values, wanted):
    errors = (values - wanted).flatten(0, -2).square().mean(0)
    return float((1 - errors / wanted.flatten(0, -2).var(0, correction=0)).mean())


@pytest.mark.slow
def test_a_regression_keeps_its_units_through_pruning_and_in_lava(tmp_path):
    mean, spread = targets(X).mean(0), targets(X).std(0)
    module = TwoLayers(lambda s, v: 0.3 * spread * v[-1] + mean, outputs=2, **NEVER)
    trained(
        module,
        lambda x, y: ((module(x) - y) / spread).square().mean(),
        y=targets(X),
        updates=300,
        rate=5e-3,
    )
    data = {"train": (X, targets(X)), "test": (XT, targets(XT))}
    report = cqp_deploy.run(module, data=data, sparsity=0.1, out=tmp_path)
    theirs = r_squared(module(XT), targets(XT))
    print(f"R² {theirs:.3f} in snnTorch, {report.verify.r2:.3f} in Lava")
    assert (report.passed, report.verify.mismatches, report.verify.accuracy) == (True, 0, None)
    assert report.fidelity.original == pytest.approx(theirs, abs=0.005)
    assert report.verify.r2 > max(0.7, theirs - 0.1)
    ours = simulate_chip(open_bundle(tmp_path).chip, XT.numpy()).answers
    assert report.verify.rmse == pytest.approx(float((ours - targets(XT)).square().mean().sqrt()))
    np.testing.assert_allclose(printed(tmp_path / "bundle", XT[:3]), ours[:3], rtol=1e-5)
    assert "R²" in (tmp_path / "report.html").read_text()


@pytest.mark.slow
def test_a_regression_on_every_step(tmp_path):
    module = TwoLayers(lambda s, v: (s, v), outputs=1, inputs=3, **NEVER)
    module.frames = lambda x: x
    x = torch.rand(400, STEPS, 3)
    y = x.mean(2, keepdim=True).cumsum(1) / 4

    def values(x):
        return module(x.transpose(0, 1))[1].transpose(0, 1)

    trained(module, lambda x, y: (values(x) - y).square().mean(), x, y, 150, 5e-3)
    data = {"train": (x[:300], y[:300]), "test": (x[300:], y[300:, :, 0:1])}
    report = cqp_deploy.run(module, data=data, sparsity=0, out=tmp_path)
    assert report.fidelity.readout == "the voltage on every step"
    assert report.verify.r2 == pytest.approx(r_squared(values(x[300:]), y[300:]), abs=0.02)
    assert report.verify.r2 > 0.7
    ours = simulate_chip(open_bundle(tmp_path).chip, x[:2].numpy()).answers
    np.testing.assert_allclose(printed(tmp_path / "bundle", x[:2]), ours.flatten(1), rtol=1e-5)


@pytest.mark.slow
def test_a_new_network_learns_continuous_targets_from_a_table(tmp_path):
    table = np.column_stack([X, targets(X)[:, 0]])
    header = ",".join([*(f"x{n}" for n in range(64)), "target"])
    np.savetxt(tmp_path / "data.csv", table, "%g", ",", header=header, comments="")
    found = cqp_deploy.train(data=tmp_path / "data.csv", hidden=[48], out=tmp_path / "model")
    assert (found.accuracy, found.r2 > 0.7) == (None, True)
    assert cqp_deploy.evaluate(found.model).r2 == found.r2
    with pytest.raises(InputError, match="continuous targets"):
        cqp_deploy.evaluate(
            cqp_deploy.train(hidden=[8], epochs=1, out=tmp_path / "digits").model,
            data=(X, targets(X)),
        )


@pytest.mark.slow
def test_a_readout_survives_the_way_through_nir(tmp_path):
    module = lively(ANSWERS["vote"][0], outputs=40, **ZERO)
    module.hidden = snn.Leaky(0.85, threshold=0.5, **ZERO)
    bundle = cqp_deploy.export(module, data=XT, format="nir", out=tmp_path / "bundle").bundle
    assert share_equal(our_answers(bundle / "model.nir", XT)[0], module(XT).argmax(1)) > 0.85


TOTALS = {
    "a sum with a small gain": (lambda v: 0.02 * v.sum(0), "sum"),
    "a sum over the length of the probe": (lambda v: v.sum(0) / 25, "sum"),
    "a mean with an awkward gain": (lambda v: 3.125 * v.mean(0) + 2, "mean"),
    "a mean by hand": (lambda v: v.sum(0) * (0.123456 / len(v)), "mean"),
    "a sum with an offset on each step": (lambda v: (0.1 * v + 0.5).sum(0), "sum"),
    "neither": (lambda v: v.sum(0) / len(v) ** 0.5, "sum"),
}


@pytest.mark.parametrize("kind", TOTALS)
def test_a_total_keeps_its_units_on_a_series_that_is_longer_than_the_probe(kind):
    total, over_time = TOTALS[kind]
    module = lively(lambda s, v: total(v), outputs=2, inputs=3, **NEVER)
    module.frames = lambda x: x
    x = torch.rand(16, 100, 3)
    answers, _, network = our_answers(module, x, readout="regression")
    assert network.readout.over_time == over_time
    torch.testing.assert_close(answers, module(x.transpose(0, 1)), rtol=1e-3, atol=1e-2)


@pytest.mark.parametrize(
    ("total", "over_time"),
    [
        (lambda v: v.sum(0) * 2 / (STEPS * STEPS), "sum"),
        (lambda v: v.sum(0) / (2 * STEPS), "sum"),
        (lambda v: v.mean(0) * STEPS / 2, "mean"),
        (lambda v: sum(step / STEPS for step in v), "mean"),
    ],
)
def test_a_loop_of_fixed_length_takes_a_mean_only_if_it_says_so(total, over_time):
    module = lively(lambda s, v: total(v), outputs=2, **NEVER)
    answers, _, network = our_answers(module, XT, readout="regression")
    assert network.readout.over_time == over_time
    torch.testing.assert_close(answers, module(XT), rtol=1e-3, atol=1e-2)
