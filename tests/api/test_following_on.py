"""One command after another, `predict`, and results that chain in Python."""

import json
from pathlib import Path

import numpy as np
import pytest
import torch
from builders import SEED
from helpers import run_program

import cqp_deploy
from cqp_deploy import InputError
from cqp_deploy.ir.storage import load_network

CLASSES = np.arange(90) % 3
X = np.float32(np.random.default_rng(0).random((90, 4)) + 3 * np.eye(4)[CLASSES]).round(2)
NAMES = np.array(["ant", "bee", "cat"])[CLASSES]
SMALL = {"hidden": [16], "epochs": 6, "seed": SEED}


def write_table(name, header, rows):
    Path(name).write_text("".join(",".join(map(str, row)) + "\n" for row in [header, *rows]))


@pytest.fixture
def trained_here(cli):
    write_table(
        "bugs.csv", [*"abcd", "kind"], [[*x, name] for x, name in zip(X, NAMES, strict=True)]
    )
    assert "bugs.csv" in cli("train", "--data", "bugs.csv", "--hidden", 16, "--epochs", 6).stderr


@pytest.mark.slow
def test_commands_find_and_name_what_the_last_one_wrote(cli, trained_here):
    def used(*words):
        done = cli(*words)
        assert done.exit_code == 0, done.stderr
        return done.stderr

    assert f"Using model.safetensors. Data: {Path('bugs.csv').absolute()}" in used(
        "prune", "--epochs", 1
    )
    assert "Using pruned.safetensors, unpruned" in used("prune", "--sparsity", 0.25, "--epochs", 1)
    assert len(load_network(Path("pruned.safetensors")).coding.kept) == 3
    used("run", "pruned.safetensors", "--sparsity", 0, "--samples", 2)
    assert "Using out/bundle" in used("energy")
    assert "Using pruned.safetensors" in used("export", "-o", "other")
    assert "other is newer than out/bundle" in used("energy")
    assert "on digits" in used("prune", "--data", "digits", "--hidden", 4, "--epochs", 0)


@pytest.mark.slow
def test_a_model_with_another_name_is_found_too(cli, trained_here):
    Path("model.safetensors").rename("bugs.safetensors")
    assert "Using bugs.safetensors" in cli("evaluate").stderr


@pytest.mark.slow
def test_predict_answers_every_row_in_its_order_with_or_without_labels(cli, trained_here):
    answers = json.loads(cli("predict", "--json").stdout)["predictions"]
    assert np.mean(answers == NAMES) > 0.8
    write_table("new.csv", [*"dcba"], X[:, ::-1])
    write_table(
        "blank.csv", [*"abcd", "kind"], [[*x, "eel" if n % 2 else ""] for n, x in enumerate(X)]
    )
    write_table("one.csv", [*"abcd"], X[:1])
    np.save("one.npy", X[0])
    for name, count in (("new.csv", 90), ("blank.csv", 90), ("one.csv", 1), ("one.npy", 1)):
        assert cli("predict", "--data", name).stdout.split() == answers[:count]


def test_a_bundles_predictions_are_those_of_its_own_program(exported, digits, tmp_path):
    np.save(tmp_path / "samples.npy", digits.test.inputs[:12])
    in_lava = run_program(exported, tmp_path / "samples.npy").stdout.split()
    assert cqp_deploy.predict(exported, data=tmp_path / "samples.npy").predictions == list(
        map(int, in_lava)
    )


@pytest.mark.slow
def test_a_foreign_model_and_a_regression_predict(tmp_path):
    module = torch.nn.Sequential(torch.nn.Linear(4, 8), torch.nn.ReLU(), torch.nn.Linear(8, 3))
    assert (
        cqp_deploy.predict(module, data=X).predictions == module(torch.tensor(X)).argmax(1).tolist()
    )
    made = cqp_deploy.train(data=(X, X[:, 0] + 0.123), out=tmp_path / "m", **SMALL)
    assert np.corrcoef(cqp_deploy.predict(made, data=X).predictions, X[:, 0])[0, 1] > 0.7


@pytest.mark.slow
def test_results_chain_with_their_data_though_their_files_are_replaced(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    made = cqp_deploy.train(data=(X, NAMES), **SMALL)
    mild, harsh = (cqp_deploy.prune(made, sparsity=s, epochs=1) for s in (0.25, 0.75))
    exported = cqp_deploy.export(mild)
    verified = cqp_deploy.verify(exported)
    assert (exported.stages[-1].inputs, verified.samples, verified.accuracy) == (
        3,
        18,
        exported.accuracy,
    )
    with pytest.raises(InputError, match="has no bundle"):
        cqp_deploy.verify(mild)
    cqp_deploy.export(harsh)
    with pytest.raises(InputError, match="has been replaced"):
        cqp_deploy.energy(exported)


@pytest.mark.slow
@pytest.mark.parametrize("hidden", ["24", "3c3,p2,12r"])
def test_a_pruned_network_is_a_module_that_can_be_trained_and_passed_back(digits, tmp_path, hidden):
    made = cqp_deploy.train(hidden=hidden, epochs=2, seed=SEED, out=tmp_path / "m")
    pruned = cqp_deploy.prune(made, max_fan_in=8, epochs=0, out=tmp_path / "p")
    module = pruned.to_module()
    x, y = torch.tensor(digits.test.inputs), torch.tensor(digits.test.labels)
    assert float((module(x).argmax(1) == y).double().mean()) == pytest.approx(
        pruned.accuracy, abs=0.01
    )
    optimiser, losses = torch.optim.Adam(module.parameters(), 1e-2), []
    for _ in range(30):
        optimiser.zero_grad()
        losses.append(torch.nn.functional.cross_entropy(module(x), y))
        losses[-1].backward()
        optimiser.step()
    assert losses[-1] < 0.9 * losses[0]
    assert cqp_deploy.inspect(module).max_fan_in <= 8
    assert cqp_deploy.evaluate(module).accuracy == pytest.approx(
        float((module(x).argmax(1) == y).double().mean()), abs=0.01
    )
