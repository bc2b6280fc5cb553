"""No score comes from samples that the model was trained on, unless a warning says so."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from builders import SEED
from modules import STEPS, TwoLayers

import cqp_deploy
from cqp_deploy import InputError
from cqp_deploy.flow.sources import open_model
from cqp_deploy.importers.options import Options
from cqp_deploy.ir.storage import load_network, save_network

X = np.random.default_rng(0).random((400, 64), dtype=np.float32)
Y = np.random.default_rng(1).integers(0, 4, 400)


def saved(path, part):
    np.savez(path, x=X[part], y=Y[part])
    return path


def rows(split):
    return {row.tobytes() for row in split.inputs}


def texts(result):
    return " ".join(warning.text for warning in result.warnings)


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    folder = tmp_path_factory.mktemp("noise")
    data = saved(folder / "noise.npz", slice(200))
    return cqp_deploy.train(data=data, hidden=[16], epochs=2, seed=SEED, out=folder / "model")


@pytest.mark.slow
def test_new_rows_do_not_move_old_ones(made, tmp_path):
    _, before = open_model(made.model, None, Options())
    grown = saved(tmp_path / "grown.npz", np.random.default_rng(2).permutation(300))
    network, after = open_model(made.model, grown, Options())
    sizes = [len(split) for split in (after.train, after.validation, after.test)]
    assert sizes == [136 + 68, 24 + 12, 40 + 20]
    save_network(network, tmp_path / "later")
    _, again = open_model(tmp_path / "later", saved(tmp_path / "more.npz", slice(400)), Options())
    for name in ("train", "validation", "test"):
        assert rows(getattr(before, name)) < rows(getattr(after, name)) < rows(getattr(again, name))


@pytest.mark.slow
def test_its_own_data_is_scored_on_what_it_has_not_seen(made, tmp_path):
    assert cqp_deploy.evaluate(made.model, data=(X[:200].astype(float), Y[:200])).samples == 40
    assert cqp_deploy.evaluate(made.model, data=(X[:230], Y[:230])).samples == 40 + 30


@pytest.mark.slow
def test_other_data_is_scored_whole(made, tmp_path):
    fresh = cqp_deploy.evaluate(made.model, data=saved(tmp_path / "new.npz", slice(200, 250)))
    assert (fresh.samples, "flatters" in texts(fresh)) == (50, False)
    mixed = cqp_deploy.evaluate(made.model, data=(X[150:250], Y[150:250]))
    seen = len(
        rows(open_model(made.model, None, Options())[1].train) & {x.tobytes() for x in X[150:]}
    )
    assert f"{seen} of the 100 scored samples are in the model's training data" in texts(mixed)


@pytest.mark.slow
def test_a_model_without_a_fingerprint_is_not_scored_on_all_of_what_may_be_its_data(made, tmp_path):
    network = load_network(made.model)
    history = network.history.model_copy(update={"fingerprint": None})
    save_network(replace(network, history=history), tmp_path / "old")
    found = cqp_deploy.evaluate(tmp_path / "old", data=(X[:200], Y[:200]))
    assert (found.samples, found.accuracy) == (40, made.accuracy)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["test.npz", "noise_test.npz", "holdout/test.npz"])
def test_a_file_called_test_is_never_trained_on(made, tmp_path, name):
    (tmp_path / "holdout").mkdir()
    saved(tmp_path / name, slice(200, 250))
    path = tmp_path / name.split("/")[0]
    with pytest.raises(InputError, match="never trained on"):
        cqp_deploy.train(data=path, out=tmp_path / "m")
    _, data = open_model(made.model, path, Options())
    assert rows(data.test) == {x.tobytes() for x in X[200:250]}
    assert rows(data.train) == rows(open_model(made.model, None, Options())[1].train)


def test_test_inputs_alone_tune_nothing(tmp_path):
    module = TwoLayers(outputs=4)
    done = cqp_deploy.export(module, data={"test": (X, Y)}, subtract="convert", out=tmp_path / "b")
    before, after = (x.to_module().layers[0].weights[0] for x in (cqp_deploy.inspect(module), done))
    torch.testing.assert_close(before / before.norm(), after / after.norm())


@pytest.mark.slow
def test_an_imported_model_may_have_seen_a_test_split_that_was_cut_here(tmp_path):
    weights, warning = (
        TwoLayers(outputs=4).state_dict(),
        "may have been trained on these test samples",
    )
    cut = cqp_deploy.run(weights, data=(X, Y), steps=STEPS, sparsity=0, samples=4, out=tmp_path)
    assert warning in texts(cut)
    given = {"train": (X[:300], Y[:300]), "test": (X[300:], Y[300:])}
    assert warning not in texts(cqp_deploy.evaluate(weights, data=given, steps=STEPS))
