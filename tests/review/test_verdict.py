"""A wrong bundle does not pass, and every sign of a quiet failure stands in the verdict."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from builders import SEED, random_inputs, random_network
from modules import DIGITS, STEPS, XT, YT, TwoLayers, X, Y, our_answers, share_equal, trained
from torch import nn

import cqp_deploy
from cqp_deploy.data.dataset import Dataset, Split
from cqp_deploy.flow.attaching import Attacher
from cqp_deploy.ir.readout import Readout
from cqp_deploy.ir.storage import save_network
from cqp_deploy.ir.surgery import with_layer
from cqp_deploy.reporting.facts import against, fidelity_fact
from cqp_deploy.review.answers import review
from cqp_deploy.simulation.scoring import answers_of

MODULE_FILE = "from modules import TwoLayers as Net\n"


@pytest.fixture(scope="module")
def module():
    return trained(TwoLayers())


@pytest.fixture
def files(module, cli, tmp_path):
    """The arguments that name the module, its weights and its data."""
    torch.save(module.state_dict(), tmp_path / "net.pt")
    (tmp_path / "net.py").write_text(MODULE_FILE)
    np.savez(tmp_path / "data.npz", x_train=X, y_train=Y, x_test=XT, y_test=YT)
    return "net.pt", "--module", "net.py:Net", "--data", "data.npz"


def texts(result):
    return " ".join(warning.text for warning in result.warnings)


@pytest.mark.slow
def test_a_faithful_bundle_passes_with_the_originals_score_beside_its_own(module, files, cli):
    done = cli("run", *files, "--sparsity", 0, "--json")
    report = json.loads(done.stdout)
    fidelity = report["fidelity"]
    assert (done.exit_code, fidelity["compared"]) == (0, True)
    assert fidelity["original"] == pytest.approx(share_equal(module(XT).argmax(1), YT), abs=0.011)
    assert fidelity["ours"] == report["verify"]["accuracy"]
    assert fidelity["agreement"] > 0.85
    assert "of decisions equal the original's" in done.stderr


@pytest.mark.slow
def test_for_a_file_the_verdict_says_that_nothing_was_compared(files, cli):
    done = cli("export", files[0], *files[3:], "--json")
    fidelity = json.loads(done.stdout)["fidelity"]
    assert (fidelity["compared"], fidelity["original"], fidelity["agreement"]) == (
        False,
        None,
        None,
    )
    assert "nothing was compared" in done.stderr


def shifted_classes(network):
    mixing = tuple(map(tuple, torch.eye(10).roll(1, 0).tolist()))
    return replace(network, chosen_readout=Readout(mixing=mixing))


def wrong_scale(network):
    return replace(network, coding=replace(network.coding, gain=network.coding.gain / 255))


@pytest.mark.slow
@pytest.mark.parametrize("command", [("run", "--sparsity", 0), ("export",)])
@pytest.mark.parametrize("corrupt", [shifted_classes, wrong_scale])
def test_an_import_that_is_corrupted_on_purpose_exits_1(files, cli, monkeypatch, corrupt, command):
    def attach(*arguments, real=Attacher.attach, **keywords):
        network, data = real(*arguments, **keywords)
        return corrupt(network), data

    monkeypatch.setattr(Attacher, "attach", attach)
    done = cli(*command, *files, "--json")
    found = json.loads(done.stdout)
    assert (done.exit_code, found["passed"]) == (1, False)
    assert found["fidelity"]["original"] > 0.8 > 0.5 > found["fidelity"]["agreement"]
    assert "Failed" in done.stderr
    assert any("cause is the import" in warning["text"] for warning in found["warnings"])


def test_a_wrong_normalisation_does_not_pass_by_spoiling_the_original_too(files, cli):
    done = cli("export", *files, "--normalize", "0,255")
    assert done.exit_code == 1
    assert "leave the flag out" in " ".join(done.stdout.split())


@pytest.mark.slow
def test_a_bundle_at_chance_fails_verification_though_lava_equals_it(module, tmp_path):
    ruined = cqp_deploy.prune(module, data=DIGITS, sparsity=0.97, epochs=0, out=tmp_path / "model")
    assert "--sparsity" in texts(ruined)
    exported = cqp_deploy.export(ruined.model, data={"test": (XT, YT)}, out=tmp_path / "bundle")
    found = cqp_deploy.verify(exported.bundle, data=DIGITS)
    assert (exported.passed, found.passed, found.mismatches, found.is_exact) == (
        False,
        False,
        0,
        True,
    )


@pytest.mark.slow
def test_a_loss_of_more_than_two_points_is_put_down_to_its_stage(module, tmp_path):
    report = cqp_deploy.run(module, data=DIGITS, sparsity=0.9, seed=SEED, out=tmp_path)
    assert report.passed
    assert "fell by more than 2 points" in texts(report)
    assert "cause is pruning. Prune less: lower --sparsity" in texts(report)
    assert "fell by more than 2 points" in (tmp_path / "report.html").read_text().split("Stages")[0]


@pytest.mark.slow
def test_without_a_sparsity_run_prunes_only_what_is_free(tmp_path):
    labels = torch.randint(2, (2000,), generator=torch.Generator().manual_seed(SEED))
    noise = torch.randn(2000, 20, generator=torch.Generator().manual_seed(SEED + 1))
    signal = 2.0 * labels[:, None] - 1
    spread_out, in_two = noise + 0.3 * signal, noise + 4 * signal * (torch.arange(20) < 4)
    few, all_needed = (
        cqp_deploy.run(data=(x, labels), hidden=[16], seed=SEED, out=tmp_path)
        for x in (in_two, spread_out)
    )
    assert (few.stages[-1].inputs, all_needed.stages[-1].inputs > 6) == (6, True)
    assert (few.pruning.sparsity, few.pruning.automatic) == (0.7, True)
    assert any("70% of the columns were pruned" in note for note in few.notes)


@pytest.mark.parametrize(
    ("data", "options", "signs"),
    [
        ((XT, YT.roll(1)), {}, ["near chance", "--normalize"]),
        ((0 * XT + 0.5, YT), {}, ["the same input"]),
        ((5 * XT, YT), {"encoding": "rate"}, ["clips it to 0 and 1"]),
        ((XT, YT.where(YT != 3, 4).where(YT != 4, 3)), {}, ["in another order", "'3' for '4'"]),
        (
            (XT, YT.where(torch.arange(200) % 12 > 0, 10 - 1).where(YT != 9, 0)),
            {},
            ["recall of class '9'"],
        ),
    ],
)
def test_signs_of_failure_in_a_file(module, data, options, signs):
    found = cqp_deploy.evaluate(module.state_dict(), data={"test": data}, steps=STEPS, **options)
    assert all(sign in texts(found) for sign in signs)
    assert set(found.notes) >= {warning.text for warning in found.warnings}


def test_a_sound_model_has_no_warning(module):
    assert cqp_deploy.evaluate(module, data=DIGITS).warnings == ()


def test_an_output_that_never_fires():
    silent = TwoLayers(threshold=50.0)
    assert "output layer never fires" in texts(cqp_deploy.evaluate(silent, data=DIGITS))


def test_values_that_a_bundle_for_plain_spikes_rounds_to_0_and_1(tmp_path):
    module, x = TwoLayers(), torch.rand(40, STEPS, 64)
    module.frames = lambda x: x
    bundle = cqp_deploy.export(module, data=x.round(), out=tmp_path / "bundle").bundle
    found = cqp_deploy.evaluate(bundle, data={"test": (x, torch.arange(40) % 10)})
    assert "rounded to 0 and 1" in texts(found)


@pytest.mark.slow
def test_one_extreme_input_that_leaves_the_others_few_levels(tmp_path):
    train = X.clone()
    train[0, 0] = 500
    done = cqp_deploy.export(TwoLayers(), data={"train": train, "test": XT}, out=tmp_path / "b")
    assert all(
        sign in texts(done) for sign in ("rounded coarsely", "The bundle takes multiples of")
    )


@pytest.mark.slow
@pytest.mark.parametrize(("weight", "gap"), [(1.0, 0.4), (19.0, 0.55)])
def test_tuning_keeps_the_balance_that_a_model_was_trained_with(weight, gap, tmp_path):
    """The gap between the classes puts the rare one's recall far from a half."""
    module = TwoLayers(outputs=2, inputs=12)
    y = (torch.rand(24_000) < 0.05).long()
    x = torch.randn(24_000, 12) / 2 + gap * y[:, None] * (torch.arange(12) < 3)
    weights = torch.tensor([1.0, weight])
    trained(
        module, lambda x, y: nn.functional.cross_entropy(module(x) / 2, y, weights), x, y, 400, 3e-3
    )
    data = {"train": (x[:12_000], y[:12_000]), "test": (x[12_000:], y[12_000:])}
    pruned = cqp_deploy.prune(
        module, data=data, sparsity=0.2, method="magnitude", seed=SEED, out=tmp_path / "m"
    )
    before, after = (
        our_answers(model, data)[0][y[12_000:] == 1].double().mean()
        for model in (module, pruned.model)
    )
    assert (before > 0.5, after > 0.5) == (weight > 1, weight > 1)
    assert float(after) == pytest.approx(float(before), abs=0.2)


def reviewed(flipped, samples=200, own=None, pruned=False):
    """The original gives another answer on `flipped` samples, and its second run on `own` others."""
    network = random_network()
    x = random_inputs(network, samples)
    ours = answers_of(network, Split(x, None)).numpy()
    theirs, again = ours.copy(), None
    theirs[:flipped] = (theirs[:flipped] + 1) % 4
    if own is not None:
        again = theirs.copy()
        again[-own:] = (again[-own:] + 1) % 4
    if pruned:
        last = network.layers[1]
        denser = with_layer(network, 1, replace(last, incoming=last.incoming * 2))
        network = replace(network, original=denser)
    split = Split(x, None, theirs, original_again=again)
    return review(network, Dataset(None, split, split, split, (12,)), is_export=True)


def test_an_unpruned_network_must_agree_on_95_percent():
    assert (texts(reviewed(10)), texts(reviewed(30, pruned=True))) == ("", "")
    assert texts(reviewed(11)) == "Only 94.50% of the decisions are the original's."
    assert (reviewed(11).passed, reviewed(101).passed) == (True, False)


def test_a_modules_own_randomness_is_allowed_for():
    assert (texts(reviewed(44, own=40)), reviewed(44, own=40).fidelity.own_agreement) == ("", 0.8)
    assert "Two runs of the original agree by 80.00%" in texts(reviewed(70, own=40))


def test_too_few_samples_are_said():
    assert "Only 12 samples were compared" in texts(reviewed(0, samples=12))
    some, enough = reviewed(0, samples=40), reviewed(0, samples=59)
    assert (some.warnings, len(some.notes), enough.notes) == ((), 1, ())
    assert fidelity_fact(some.fidelity, ()).good is None
    assert fidelity_fact(enough.fidelity, ()).good


@pytest.mark.slow
def test_a_bundle_that_costs_more_than_its_baseline_says_so_and_warns(cli):
    """Feedback takes a step more, so 8 steps need a period of 16."""
    network = random_network((12, 32, 4), recurrent=True, encoding="spikes")
    np.save("x.npy", random_inputs(network, 64))
    save_network(network, Path("model"))
    done = cli("run", "model", "--data", "x.npy", "--json")
    report, shown = json.loads(done.stdout), " ".join(done.stderr.split())
    share = f"{1 / report['energy_reduction'] - 1:.0%}"
    assert f"takes {share} more energy" in report["warnings"][-1]["text"]
    assert "the 8 steps that fill its period of 16" in report["warnings"][-1]["text"]
    assert "% more energy than the dense baseline" in shown.split("Dynamic energy")[1]


@pytest.mark.parametrize(
    ("reductions", "words"),
    [
        ((2.0, 3.5), "2.00× to 3.50× less"),
        ((0.81, 0.7), "23% to 43% more"),
        ((0.8, 1.2), "25% more to 1.20× less"),
        ((1.001, None), "the same"),
    ],
)
def test_energy_is_compared_in_plain_words(reductions, words):
    assert against(*reductions) == words
