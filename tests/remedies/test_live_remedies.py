"""What a message about a module, or about joining a model to its data, advises does mend it."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import snntorch as snn
import torch
from advice import assert_mended
from builders import random_inputs, random_network
from helpers import bundled, quantized
from modules import DIGITS, STEPS, XT, TwoLayers, share_equal, trained
from series import INPUTS, LENGTH, Series, series
from torch import nn

from cqp_deploy.backends.lava.verify.staging import stage
from cqp_deploy.flow.sources import open_model
from cqp_deploy.importers.options import Options
from cqp_deploy.ir.readout import Readout
from cqp_deploy.simulation.scoring import answers_of

pytestmark = pytest.mark.slow
X = series()


def opening(model, data, **options):
    def call():
        network, dataset = open_model(model, data, Options(**options))
        ours = answers_of(network, dataset.test)
        return SimpleNamespace(history=network.history, network=network, answers=ours)

    return call


def assert_answers_as(found, scores):
    assert len(scores.argmax(1).unique()) > 1
    assert share_equal(found.answers, scores.argmax(1)) > 0.95


def static(**options):
    """It shows one frame for all steps, in a loop of its own."""
    return Series(before=lambda x: x[:, None].expand(-1, LENGTH, -1), **options)


def one_step():
    layers = Series()
    neurons = snn.Leaky(0.5, 0.5, init_hidden=True), snn.Leaky(0.5, init_hidden=True)
    return nn.Sequential(layers.first, neurons[0], layers.second, neurons[1])


def test_cut_series():
    module = Series()
    before, after = opening(module, X, steps=2), opening(module, X, steps=LENGTH)
    assert_answers_as(assert_mended("keeps them whole", "--steps", before, after), module(X))


def test_a_loop_that_was_overruled():
    module, x = static(), X[:, 0]
    before, after = opening(module, x, steps=1), opening(module, x, steps=LENGTH)
    assert_answers_as(assert_mended("as many as the module", "--steps", before, after), module(x))


@pytest.mark.parametrize(("spread", "divisor"), [(1, 255), (0.003921569, 1)])
def test_pixels_that_may_be_divided_or_not(spread, divisor, tmp_path):
    module, pixels = TwoLayers(lambda _, volts: volts.sum(0)), (255 * XT).round()
    module.second.bias.data.zero_()
    np.save(path := tmp_path / "x.npy", pixels)
    before, after = opening(module, path), opening(module, path, normalize=(0, spread))
    assert "0,0.003921569" in before().history.doubts[0]
    found = assert_mended("leaves them undivided", "--normalize", before, after)
    assert share_equal(found.answers, module(pixels / divisor).argmax(1)) > 0.95


def test_bytes_that_are_divided():
    module, pixels = static(), (255 * X[:, 0]).byte()
    before, after = opening(module, pixels), opening(module, pixels, normalize=(0.1, 0.5))
    found = assert_mended("Inputs are divided by", "--normalize", before, after)
    assert_answers_as(found, module((pixels / 255 - 0.1) / 0.5))


def test_inputs_that_are_taken_as_they_are():
    module, x = static(), X[:, 0]
    before, after = opening(module, x), opening(module, x, normalize=(0.1, 0.5))
    found = assert_mended("Inputs are taken as they are", "--normalize", before, after)
    assert_answers_as(found, module((x - 0.1) / 0.5))


def test_a_normalisation_that_training_did_not_use():
    module = trained(TwoLayers())
    before, after = opening(module, DIGITS, normalize=(0.9, 0.1)), opening(module, DIGITS)
    assert_answers_as(assert_mended("leave the flag out", "--normalize", before, after), module(XT))


def test_assumed_steps_and_encoding():
    model, x = one_step().state_dict(), X[:, 0]
    before, after = opening(model, x), opening(model, x, steps=STEPS, encoding="rate")
    assert assert_mended("Your model is run for", "--steps", before, after).network.steps == STEPS
    found = assert_mended("The input encoding is assumed", "--encoding", before, after)
    assert found.network.coding.encoding == "rate"


def test_an_assumed_readout():
    module = Series(answer=lambda _, volts: volts)
    before, after = opening(module, X), opening(module, X, readout="last-voltage")
    found = assert_mended("--readout changes that", "--readout", before, after)
    assert_answers_as(found, module(X)[-1])


@pytest.mark.parametrize("remedy", [{"normalize": (0.0, 0.01)}, {"encoding": "direct"}])
def test_an_output_that_never_fires(remedy):
    """One model was trained on larger values, and the other on values that a rate code clips."""
    model, is_clipped = one_step().state_dict(), "encoding" in remedy
    model["0.weight"], model["0.bias"] = model["0.weight"] / 300, 0 * model["0.bias"]
    model["2.weight"], model["1.threshold"] = model["2.weight"] / 2, torch.tensor(0.5)
    model["0.bias"][0], model["2.weight"][:, 0] = 1.0, 0.0  # the hidden layer is not silent
    x, wrong = (500 * X[:, 0], {"encoding": "rate"}) if is_clipped else (5 * X[:, 0], {})
    before, after = opening(model, x, **wrong), opening(model, x, **remedy)
    found = assert_mended("If it should fire", "--normalize --encoding", before, after)
    assert found.network.layers[-1].sends == "spike"


def test_a_readout_that_the_last_layer_cannot_give():
    model = Series().state_dict()
    before = opening(model, X, readout="population:3")
    found = assert_mended(
        "last layer cannot be read as",
        "--readout",
        before,
        opening(model, X, readout="population:2"),
    )
    assert found.network.outputs == 2


def test_a_stored_readout_that_the_last_layer_cannot_give():
    network = opening(Series(), X)().network

    def counting():
        return replace(network, chosen_readout=Readout(source="spikes"))

    after = opening(network, X, readout="voltage")
    assert_answers_as(
        assert_mended("last layer cannot give", "--readout", counting, after), Series()(X)
    )


def test_an_answer_that_is_no_readout():
    module = Series(answer=lambda _, volts: volts[1:].sum(0))
    before, after = opening(module, X), opening(module, X, readout="voltage")
    found = assert_mended("none of the readouts", "--readout", before, after)
    assert_answers_as(found, Series()(X))


def convolutional(inputs):
    torch.manual_seed(0)
    return nn.Sequential(nn.Conv2d(1, 2, 3), nn.ReLU(), nn.Flatten(), nn.Linear(inputs, 3))


def test_an_assumed_shape():
    module, images = convolutional(72), torch.randn(20, 1, 6, 11)
    found = assert_mended(
        "so those are assumed", "--data", opening(module, None), opening(module, images)
    )
    assert_answers_as(found, module(images))


def test_a_shape_that_cannot_be_guessed():
    module, images = convolutional(30), torch.randn(20, 1, 5, 7)
    found = assert_mended(
        "runs neither on a batch", "--data", opening(module, None), opening(module, images)
    )
    assert_answers_as(found, module(images))


class Bare(nn.Module):
    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        self.weights = nn.Parameter(torch.randn(9 * (INPUTS + 3)))

    def forward(self, x):
        inner, outer = self.weights.view(-1, 9).split([INPUTS, 3])
        return (x @ inner).relu() @ outer.T


def test_a_module_with_no_layers():
    before, after = opening(Bare(), None), opening(Bare(), X[:, 0])
    assert_answers_as(
        assert_mended("shows the shape of its input", "--data", before, after), Bare()(X[:, 0])
    )


def test_a_state_dict_that_needs_its_class(tmp_path):
    module, images = convolutional(72), torch.randn(20, 1, 8, 8)
    (tmp_path / "net.py").write_text(
        "from torch import nn\n"
        "def Net(): return nn.Sequential(nn.Conv2d(1, 2, 3), nn.ReLU(), nn.Flatten(), nn.Linear(72, 3))"
    )
    before = opening(module.state_dict(), images)
    after = opening(module.state_dict(), images, module=f"{tmp_path}/net.py:Net")
    assert_answers_as(
        assert_mended("Give the class that builds it", "--module", before, after), module(images)
    )


def test_counts_of_events_that_no_label_could_try():
    generator = np.random.default_rng(0)

    class Recordings(torch.utils.data.Dataset):
        sensor_size = (INPUTS // 2, 1, 2)
        events = [np.zeros(300, [(name, int) for name in "xytp"]) for _ in range(12)]  # noqa: RUF012

        def __len__(self):
            return len(self.events)

        def __getitem__(self, number):
            return self.events[number], 0

    for events in Recordings.events:
        events["x"], events["p"] = generator.integers((6, 2), size=(300, 2)).T
        events["t"] = np.sort(generator.integers(8000, size=300))
    data = {"test": Recordings()}
    before, after = opening(Series(), data), opening(Series(), data, events="counts")
    found = assert_mended("Counts of events were cut", "--events", before, after)
    assert found.history.binning.values == "counts"


def test_a_program_that_was_edited(tmp_path):
    network = random_network()
    bundle = bundled(quantized(network, random_inputs(network, 2)), tmp_path / "bundle")
    with (bundle.folder / "run.py").open("a") as program:
        program.write("# mine\n")
    assert_mended(
        "is not a program that cqp-deploy wrote",
        "--trust-program",
        lambda: stage(bundle, tmp_path / "refused", trust_program=False),
        lambda: stage(bundle, tmp_path / "staged", trust_program=True),
    )
    assert (tmp_path / "staged" / "run.py").read_text().endswith("# mine\n")
