import os
import shutil
import sys
from pathlib import Path

import pytest
from builders import SEED
from typer.testing import CliRunner

import cqp_deploy
from cqp_deploy.cli.app import app
from cqp_deploy.data.loading import load_dataset
from cqp_deploy.hardware.loading import load_target
from cqp_deploy.ir.storage import load_network


@pytest.fixture(scope="session")
def test_data():
    """The folder of real data sets (data/) and other people's models (samples/)."""
    folder = os.environ.get("CQP_TEST_DATA")
    if not folder:
        pytest.skip("needs real data and sample models: set CQP_TEST_DATA to their folder")
    return Path(folder)


@pytest.fixture(autouse=True)
def no_stray_neurons():
    """snnTorch's `utils.reset` resets every neuron in the process, and fails on an unused DeltaLeaky."""
    if snntorch := sys.modules.get("snntorch"):
        made = snntorch.SpikingNeuron.instances
        made[:] = [neuron for neuron in made if getattr(neuron, "mem", 0) is not None]


@pytest.fixture(scope="session")
def digits():
    return load_dataset("digits")


@pytest.fixture(scope="session")
def loihi2():
    return load_target("loihi2")


@pytest.fixture(scope="session")
def model_file(tmp_path_factory):
    """A small network trained on digits."""
    path = tmp_path_factory.mktemp("model") / "model.safetensors"
    return cqp_deploy.train(hidden=(32, 16), epochs=8, seed=SEED, out=path).model


@pytest.fixture(scope="session")
def trained(model_file):
    return load_network(model_file)


@pytest.fixture(scope="session")
def exported(model_file, tmp_path_factory):
    return cqp_deploy.export(model_file, out=tmp_path_factory.mktemp("export") / "bundle").bundle


@pytest.fixture
def bundle(exported, tmp_path):
    """A copy that a test may damage."""
    return shutil.copytree(exported, tmp_path / "bundle")


@pytest.fixture
def cli(tmp_path, monkeypatch):
    """Run a command in this process, in an empty folder."""
    monkeypatch.chdir(tmp_path)
    return lambda *words: CliRunner().invoke(app, list(map(str, words)), catch_exceptions=False)
