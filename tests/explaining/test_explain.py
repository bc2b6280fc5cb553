"""A loss is planted in each layer and of each cause. `explain` names it, and its remedy works."""

import json
import re
from dataclasses import replace

import numpy as np
import pytest
from builders import SEED, random_inputs, random_network
from planted_losses import (
    PLANTS,
    cut_steps,
    decays,
    input_levels,
    limits_for,
    nearest_form,
    overflow,
    planted,
    sound_network,
    thresholds,
    weights,
)

import cqp_deploy
from cqp_deploy.ir.storage import save_network

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def sound(tmp_path_factory):
    return sound_network(SEED, tmp_path_factory.mktemp("sound"))


def texts(result):
    return " ".join(warning.text for warning in result.warnings)


def flags_in(remedy):
    found = dict(re.findall(r"--(keep|headroom) ([\w,]+)", remedy))
    return {"keep": found.get("keep"), "headroom": float(found.get("headroom", 2))}


@pytest.mark.parametrize(("plant", "index"), PLANTS)
def test_the_planted_loss_comes_first(sound, plant, index, tmp_path):
    model, data, wanted = planted(sound, plant, index, index == 1, tmp_path)
    # Plain rounding changes a few answers too, so it is kept away from the two smallest plants.
    keep = "weights" if plant in (decays, nearest_form) else None
    found = cqp_deploy.explain(model, data=data, keep=keep, **limits_for(plant))
    is_regression = (plant, index) == (overflow, 2)
    costs = [loss.cost for loss in found.losses]
    assert (found.losses[0].cause, found.losses[0].layer) == wanted
    assert costs == sorted(costs, reverse=True)
    assert found.measure == (
        "accuracy" if index == 1 else "values" if is_regression else "decisions"
    )
    assert list(tmp_path.iterdir()) == [model]


@pytest.mark.parametrize(
    ("plant", "index"),
    [(weights, 1), (thresholds, 2), (input_levels, 0), (overflow, 0), (overflow, 2)],
)
def test_the_flag_that_it_gives_mends_the_loss(sound, plant, index, tmp_path):
    model, data, wanted = planted(sound, plant, index, False, tmp_path)
    before = cqp_deploy.explain(model, data=data).losses[0]
    after = cqp_deploy.explain(model, data=data, **flags_in(before.remedy)).losses
    (left,) = (loss for loss in after if (loss.cause, loss.layer) == wanted)
    assert left.cost < before.cost / 2
    assert left.remedy != before.remedy


def test_a_warning_names_the_loss_and_the_bundle_keeps_it(sound, tmp_path):
    """netx has no second synapses, so only another format mends this."""
    model, data, _ = planted(sound, weights, 1, False, tmp_path)
    data = {"test": data["test"]}  # so that there is nothing to tune on
    done = cqp_deploy.export(model, data=data, format="netx", out=tmp_path / "bundle")
    cause = "cause is the rounded weights in layer 'fc2'. Export with --format lava --keep weights."
    assert cause in texts(done)
    mended = cqp_deploy.export(model, data=data, keep="weights", out=tmp_path / "mended")
    assert (
        mended.quantization.agreement.decisions > 0.9 > 0.7 > done.quantization.agreement.decisions
    )
    labelled = planted(sound, weights, 1, True, tmp_path)[1]
    assert cause in texts(cqp_deploy.evaluate(done.bundle, data=labelled))


def test_a_bundle_on_stronger_data_names_the_layer_that_overflows(sound, tmp_path):
    network, train, _ = sound
    bundle = cqp_deploy.export(network, data=train, out=tmp_path / "bundle").bundle
    strong = planted(sound, overflow, 0, True, tmp_path)[1]["test"]
    assert "overflow in layer 'fc1'" in texts(cqp_deploy.evaluate(bundle, data={"test": strong}))


def test_a_kept_subtraction_is_not_advised_again(tmp_path):
    network = random_network(reset="subtract", synaptic_decay=0.6, encoding="spikes", steps=12)
    layers = tuple(x.with_matrix(3 * x.matrix) for x in network.layers)
    data = random_inputs(network, 300)
    done = cqp_deploy.export(
        replace(network, layers=layers), data=data, subtract="keep", out=tmp_path / "b"
    )
    assert "the nearest form" in texts(done)
    assert "--subtract" not in texts(done)
    assert "--sparsity" not in texts(done)


def test_the_command_explains_a_model_its_bundle_and_a_run(sound, cli, tmp_path):
    model, data, _ = planted(sound, weights, 2, False, tmp_path)
    report = cqp_deploy.run(model, data=data, samples=8, out="out")
    assert (report.explanation.losses[0].cause, report.explanation.losses[0].layer) == (
        "weights",
        "fc3",
    )
    assert [layer.name for layer in report.explanation.layers] == ["fc1", "fc2", "fc3"]
    first, _, last = (layer.r2 for layer in report.explanation.layers)
    assert first > 0.95 > 0.8 > last
    page = (tmp_path / "out/report.html").read_text().split('<section id="losses"')[1]
    assert page.split("</section>")[0].count("<img") == 4
    for name in (model, "out", "out/bundle"):
        done = cli("explain", name, "--data", "digits", "--json")
        first = json.loads(done.stdout)["losses"][0]
        assert (done.exit_code, first["layer"], first["cause"]) == (0, "fc3", "weights")
        assert re.search(r"weights in layer 'fc3': .*--keep weights", " ".join(done.stderr.split()))


def test_a_pruned_bundle_cannot_be_explained_without_its_model(easy_model, tmp_path):
    pruned = cqp_deploy.prune(easy_model, sparsity=0.9, epochs=0, out=tmp_path / "pruned")
    assert cqp_deploy.explain(pruned).losses[0].cause == "pruning"
    bundle = cqp_deploy.export(pruned, out=tmp_path / "bundle").bundle
    with pytest.raises(cqp_deploy.InputError, match="Pass the model that it was exported from"):
        cqp_deploy.explain(bundle)


def test_a_regression_is_measured_in_r2(tmp_path):
    network = random_network(readout=True)
    network = replace(network, chosen_readout=network.readout.changed(regression=True))
    first = network.layers[0].matrix.clone()
    first[:, 0] = 300
    x = random_inputs(network, 200)
    x[:, 0] = 0
    save_network(
        replace(network, layers=(network.layers[0].with_matrix(first), network.layers[1])),
        tmp_path / "m",
    )
    found = cqp_deploy.explain(tmp_path / "m", data=x)
    assert (found.measure, found.losses[0].cause, found.losses[0].layer) == (
        "values",
        "weights",
        "fc1",
    )
    assert found.losses[0].cost > 0.5


def test_too_much_headroom_is_named(sound):
    network, _, test = sound
    found = cqp_deploy.explain(network, data={"test": test}, headroom=20, format="netx")
    assert "--headroom 2" in found.losses[0].remedy
    assert "--headroom 2" in texts(found)


@pytest.mark.parametrize("flags", [{"headroom": "8"}, {"headroom": None}, {"keep": True}])
def test_a_flag_of_the_wrong_type_is_refused(sound, flags):
    with pytest.raises(cqp_deploy.InputError, match=f"--{next(iter(flags))}"):
        cqp_deploy.explain(sound[0], **flags)


def test_a_change_that_happens_to_raise_the_accuracy_still_comes_first(sound, tmp_path):
    """Two thirds of the labels are the cut network's answers, so cutting gains more than it loses."""
    model, data, wanted = planted(sound, cut_steps, None, True, tmp_path)
    x, whole = data["test"]
    cut = np.array(cqp_deploy.predict(model, data=x).predictions)
    labels = np.where(np.arange(len(x)) % 3, cut, whole)
    first = cqp_deploy.explain(model, data={"test": (x, labels)}).losses[0]
    assert (first.cause, first.layer) == wanted
    assert first.net_cost < -0.1 < 0.1 < first.cost


@pytest.mark.parametrize("pruned", [False, True])
def test_predict_warns_when_later_samples_are_unlike_the_exports(
    easy_model, easy, pruned, tmp_path
):
    model = (
        cqp_deploy.prune(easy_model, sparsity=0.2, epochs=1, out=tmp_path / "m")
        if pruned
        else easy_model
    )
    bundle = cqp_deploy.export(model, out=tmp_path / "bundle").bundle
    assert cqp_deploy.predict(bundle, data=easy.test.inputs).warnings == ()
    assert cqp_deploy.predict(bundle, data=easy.test.inputs[:3]).warnings == ()
    loud = texts(cqp_deploy.predict(bundle, data=60 * easy.test.inputs))
    assert "of the decisions are the original's. When it was exported, they agreed by" in loud
    assert "overflow in layer 'fc1'" in loud


def test_the_exports_own_samples_get_the_exports_cause(sound, tmp_path):
    model, data, _ = planted(sound, input_levels, 0, False, tmp_path)
    done = cqp_deploy.export(model, data=data, format="netx", out=tmp_path / "bundle")
    cause = "The largest cause is the rounded input in layer 'fc1'. Export with"
    later = texts(cqp_deploy.predict(done.bundle, data=data["test"]))
    assert cause in texts(done)
    assert f"Its export found this: {cause}" in later
    assert "made for other values" not in later


def test_no_layer_is_blamed_if_rounding_any_of_them_upsets_the_network():
    def strong(connection):
        return 8 * (connection.weight - connection.weight.mean(dim=1, keepdim=True))

    deep = random_network((12, *[48] * 8, 24), encoding="spikes")
    deep = replace(deep, layers=tuple(layer.with_learned(strong) for layer in deep.layers))
    said = texts(cqp_deploy.explain(deep, data=random_inputs(deep, 400), format="netx"))
    assert "no one cause stands out" in said
    assert "The largest cause" not in said
