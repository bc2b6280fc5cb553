"""The neuron and the back end that docs/architecture.md adds, as they stand on that page."""

import json
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from builders import SEED, random_network
from helpers import assert_equal_in_lava, workbench

import cqp_deploy
from cqp_deploy.backends import bundle
from cqp_deploy.backends.lava.backend import Lava
from cqp_deploy.hardware.costs.meter import measure
from cqp_deploy.hardware.fit.check import ChipLimits
from cqp_deploy.ir.storage import save_network
from cqp_deploy.passes.adapt import adapt
from cqp_deploy.passes.prune.plan import PruningPlan
from cqp_deploy.passes.prune.prune import prune_network
from cqp_deploy.passes.quantize.calibrate import calibrate
from cqp_deploy.passes.quantize.quantize import quantize, tune_through_chip
from cqp_deploy.simulation.scoring import score
from cqp_deploy.training.new_network import new_network
from cqp_deploy.training.schedule import Schedule


@pytest.fixture(scope="module")
def page():
    text = (Path(__file__).parents[2] / "docs" / "architecture.md").read_text("utf-8")
    defined = {"__name__": "architecture"}
    for code in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        exec(code, defined)
    return defined


@pytest.mark.slow
def test_the_new_neuron_goes_through_every_stage(page, easy, loihi2, tmp_path):
    network, bench = new_network(easy, SEED, hidden=(32,)), workbench(easy, SEED)
    layers = tuple(replace(x, neuron=page["IntegrateAndFire"]()) for x in network.layers)
    network = bench.tuned(replace(network, layers=layers), Schedule(4), "Training")
    network = prune_network(network, PruningPlan(0.25, epochs=1), ChipLimits(loihi2), bench).network
    network, _ = adapt(network, easy.train, Lava(), graded=True, keep_subtract=False)
    network = tune_through_chip(network, calibrate(network, easy.train, Lava()), bench)
    chip = quantize(network, replace(bench, dialect=Lava()), fine_tune=False).chip
    assert {type(layer.neuron).__name__ for layer in network.layers} == {"IntegrateAndFire"}
    assert chip.sizes == (48, 32, 10)
    assert score(chip, easy.test) > 0.9
    assert measure(chip, easy.test, loihi2).synops > 0
    assert_equal_in_lava(chip, easy.test.inputs[:4], tmp_path / "bundle")


def test_the_new_back_end_exports_refuses_and_opens(page, tmp_path, monkeypatch):
    class WithTheNewName(bundle.Manifest):
        format: str

    monkeypatch.setattr(bundle, "Manifest", WithTheNewName)
    monkeypatch.setitem(bundle.BACKENDS, "weight-list", page["Weights"]())
    save_network(random_network(), tmp_path / "plain")
    save_network(random_network(recurrent=True), tmp_path / "recurrent")
    raw = torch.rand(6, 12, generator=torch.Generator().manual_seed(0)).numpy()
    done = cqp_deploy.export(tmp_path / "plain", format="weight-list", out=tmp_path / "bundle")
    written = json.loads((done.bundle / "weights.json").read_text())
    assert (
        written["fc2"] == bundle.open_bundle(done.bundle).chip.layers[1].incoming[0].weight.tolist()
    )
    assert cqp_deploy.check(done.bundle).fits
    assert len(cqp_deploy.predict(done.bundle, data=raw).predictions) == 6
    labelled = {"test": (raw, np.arange(6) % 4)}
    assert cqp_deploy.evaluate(done.bundle, data=labelled).samples == 6
    assert cqp_deploy.energy(done.bundle, data=raw, profiles="loihi2").samples == 6
    with pytest.raises(cqp_deploy.InputError, match="layer 'fc1' is recurrent"):
        cqp_deploy.export(tmp_path / "recurrent", format="weight-list", out=tmp_path / "other")
