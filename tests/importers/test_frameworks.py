"""SpikingJelly, Sinabs and Norse, live; and NIR as those tools' own exporters write it."""

import nir
import pytest
import torch
import zoo
from builders import SEED
from modules import XT, YT, X, Y, our_answers, share_equal
from torch import nn
from zoo import functional, layer, neuron, norse, sinabs, sl

import cqp_deploy
from cqp_deploy import InputError
from cqp_deploy.data.loading import load_dataset

STEPS = 10
TRAINS = (
    torch.rand(60, STEPS, 64, generator=torch.Generator().manual_seed(0)) < XT[:60, None]
).float()
ONCE = {"spike_fn": sinabs.activation.SingleSpike}


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(SEED)


def linear(inputs, outputs, gain=4.0, **options):
    made = nn.Linear(inputs, outputs, **options).requires_grad_(False)
    made.weight.copy_(gain * (made.weight + 0.2 / inputs))
    return made


def assert_same_scores(module, theirs, data=TRAINS, **options):
    _, scores, _ = our_answers(module, data, **options)
    assert theirs.std() > 0
    assert float(torch.isclose(scores, theirs.detach(), atol=1e-3).double().mean()) > 0.95


JELLY = {
    "IF": neuron.IFNode,
    "IF, soft": lambda: neuron.IFNode(v_reset=None),
    "LIF": neuron.LIFNode,
    "LIF, from below 0": lambda: neuron.LIFNode(3.0, decay_input=False, v_reset=-0.5),
    "LIF, soft": lambda: neuron.LIFNode(4.0, v_threshold=0.4, v_reset=None),
    "parametric": lambda: neuron.ParametricLIFNode(2.5),
}


@pytest.mark.parametrize("mode", ["s", "m"])
@pytest.mark.parametrize("kind", JELLY)
def test_spikingjelly(kind, mode):
    module = nn.Sequential(
        linear(64, 30), JELLY[kind](), layer.Dropout(0.3), linear(30, 8), JELLY[kind]()
    ).eval()
    functional.set_step_mode(module, mode)
    frames = TRAINS.transpose(0, 1)
    theirs = module(frames).sum(0) if mode == "m" else sum(map(module, frames))
    left = module[1].v
    assert_same_scores(module, theirs)
    assert module[1].v is left


def test_a_voltage_that_forward_reads_from_the_node():
    class Reading(nn.Sequential):
        T = STEPS

        def forward(self, x):
            super().forward(x.expand(self.T, -1, -1))
            return self[-1].v

    module = Reading(
        linear(64, 30),
        neuron.IFNode(step_mode="m"),
        linear(30, 8),
        neuron.IFNode(torch.inf, step_mode="m"),
    )
    assert_same_scores(module, module(XT), XT)


SINABS = {
    "IAF": lambda size: sl.IAF(**ONCE),
    "IAF to zero": lambda size: sl.IAF(reset_fn=sinabs.activation.MembraneReset(), **ONCE),
    "LIF": lambda size: sl.LIF(tau_mem=3.0, **ONCE),
    "LIF with a synapse": lambda size: sl.LIF(
        5.0, 2.0, norm_input=False, train_alphas=True, **ONCE
    ),
    "recurrent": lambda size: sl.LIFRecurrent(3.0, linear(size, size, 1.0, bias=False), **ONCE),
}


@pytest.mark.parametrize("kind", SINABS)
def test_sinabs(kind):
    module = nn.Sequential(linear(64, 30), SINABS[kind](30), linear(30, 8), sl.ExpLeak(2.0))
    assert_same_scores(module, module(TRAINS).sum(1))


@pytest.mark.parametrize("size", [{"batch_size": 1}, {"batch_size": 20}, {"num_timesteps": STEPS}])
def test_sinabs_with_samples_and_steps_on_one_axis(size):
    ann = nn.Sequential(nn.Conv2d(1, 4, 3), nn.ReLU(), sl.SumPool2d(2), nn.Flatten(), linear(36, 8))
    module = sinabs.from_model(ann, add_spiking_output=True, min_v_mem=None, **ONCE, **size)
    images, counts = TRAINS.view(-1, STEPS, 1, 8, 8), []
    for batch in images.split(size.get("batch_size", 60)):
        module.reset_states()
        counts.append(module(batch.flatten(0, 1)).view(len(batch), STEPS, -1).sum(1))
    assert_same_scores(module, torch.cat(counts), images)


@pytest.mark.slow
def test_several_spikes_a_step_keep_their_score_or_get_higher_thresholds(tmp_path):
    entry = zoo.sinabs_net(8, conv=False)
    x, xt = (entry.inputs(values.view(-1, 1, 8, 8)) for values in (X, XT))
    entry.trained(x, Y, 200)
    for neurons in (entry.module[2], entry.module[4]):
        neurons.spike_threshold.data = neurons.spike_threshold.data / 8
    data = {"train": (x, Y), "test": (xt, YT)}
    as_nir = cqp_deploy.export(entry.module, data=data, format="nir", out=tmp_path / "bundle")
    assert any("were multiplied" in note for note in as_nir.notes)
    assert as_nir.accuracy > 0.7
    found = cqp_deploy.evaluate(entry.module, data=data)
    assert found.accuracy == pytest.approx(entry.accuracy(xt, YT), abs=0.02)
    assert found.accuracy > 0.75


def test_sinabs_adaptive_threshold_fires_as_it_does_there():
    module = nn.Sequential(linear(64, 30, 20.0), sl.ALIF(4.0, 8.0), linear(30, 8), sl.IAF())
    assert_same_scores(module, module(TRAINS).sum(1))


NORSE = {
    "LIFCell": lambda: [linear(64, 30), norse.LIFCell()],
    "LIFBoxCell": lambda: [linear(64, 30, 20.0), norse.LIFBoxCell()],
    "LSNNCell": lambda: [linear(64, 30), norse.LSNNCell()],
    "LSNNRecurrentCell": lambda: [norse.LSNNRecurrentCell(64, 30, dt=2e-3)],
    "IAFCell": lambda: [linear(64, 30), norse.IAFCell()],
    "LIFRecurrentCell": lambda: [norse.LIFRecurrentCell(64, 30, dt=2e-3)],
}


@pytest.mark.parametrize("kind", NORSE)
def test_norse_cells_hand_their_state_back(kind):
    module, state, total = norse.SequentialState(*NORSE[kind](), norse.LILinearCell(30, 8)), None, 0
    for frame in TRAINS.transpose(0, 1):
        voltage, state = module(frame, state)
        total = total + voltage
    assert_same_scores(module, total)


def test_norse_over_whole_sequences_with_its_encoder():
    module = norse.SequentialState(
        norse.ConstantCurrentLIFEncoder(STEPS),
        norse.LIFRecurrent(64, 30),
        linear(30, 8),
        norse.LI(),
    )
    assert_same_scores(module, module(8 * XT)[0].sum(0), 8 * XT)


@pytest.mark.parametrize("neurons", [neuron.QIFNode(), norse.LIFAdExCell()])
def test_other_neurons_are_refused_by_name(neurons):
    with pytest.raises(InputError, match=rf"'1' \({type(neurons).__name__}(\)|; .*not linear)"):
        cqp_deploy.inspect(norse.SequentialState(linear(4, 4), neurons))


def on_digits(build, conv):
    entry = build(8, conv)
    x, xt = (entry.inputs(values.view(-1, 1, 8, 8)) for values in (X, XT))
    original = entry.trained(x, Y, 150).accuracy(xt, YT)
    assert original > 0.7
    return entry, {"train": (x, Y), "test": (xt, YT)}, original


@pytest.mark.slow
@pytest.mark.parametrize("conv", [False, True])
@pytest.mark.parametrize("framework", zoo.LIVE)
def test_a_trained_network_goes_through_run_with_no_flag(framework, conv, tmp_path):
    entry, data, original = on_digits(zoo.LIVE[framework], conv)
    report = cqp_deploy.run(entry.module, data=data, seed=SEED, out=tmp_path)
    assert (report.passed, report.verify.mismatches, report.fidelity.compared) == (True, 0, True)
    assert report.fidelity.original == pytest.approx(original, abs=0.05)
    assert report.verify.accuracy > original - 0.08


@pytest.mark.slow
@pytest.mark.parametrize("writer", zoo.NIR_WRITERS)
def test_each_exporters_nir_is_read_as_it_was_meant(writer, tmp_path):
    entry, data, _ = on_digits(zoo.NIR_WRITERS[writer], conv=False)
    entry.write_nir(tmp_path / "model.nir")
    answers, _, network = our_answers(tmp_path / "model.nir", data, steps=zoo.STEPS)
    with torch.no_grad():
        assert share_equal(answers, entry.scores(data["test"][0]).argmax(1)) > 0.85
    assert writer == "Sinabs" or any(
        f"as {writer} writes" in note for note in network.history.notes
    )


@pytest.mark.slow
def test_sinabs_leaky_neurons_have_their_tau_in_steps(tmp_path):
    def leaky(size):
        return sl.LIF(torch.full((size,), 4.0), spike_threshold=torch.full((size,), 0.5))

    module = nn.Sequential(linear(64, 30), leaky(30), linear(30, 8), leaky(8))
    theirs = module(TRAINS).sum(1)
    nir.write(tmp_path / "model.nir", sinabs.to_nir(module, TRAINS[:1]))
    assert_same_scores(tmp_path / "model.nir", theirs)
    # The same nodes, joined by hand, may as well mean NIR's own equations. Labels can tell.
    nodes = [sinabs.nir._extract_sinabs_module(part) for part in module]
    nir.write(tmp_path / "joined.nir", nir.NIRGraph.from_list(*nodes))
    assert cqp_deploy.predict(tmp_path / "joined.nir", data=TRAINS).warnings
    labelled = {"train": (TRAINS, theirs.argmax(1)), "test": (TRAINS, theirs.argmax(1))}
    assert cqp_deploy.evaluate(tmp_path / "joined.nir", data=labelled).accuracy > 0.95


CONVERTED = """
import sinabs
from torch import nn

def build():
    sizes = ((1, 20, 5), (20, 32, 5), (32, 128, 3))
    blocks = [(nn.Conv2d(*size, bias=False), nn.ReLU(), nn.AvgPool2d(2)) for size in sizes]
    dense = nn.Linear(128, 500, bias=False), nn.ReLU(), nn.Linear(500, 10, bias=False)
    ann = nn.Sequential(*(part for block in blocks for part in block), nn.Flatten(), *dense)
    return sinabs.from_model(ann, (1, 28, 28), add_spiking_output=True, num_timesteps=100)
"""


def test_the_mnist_network_as_sinabs_converts_it(test_data, tmp_path):
    (tmp_path / "converted.py").write_text(CONVERTED)
    test = load_dataset(test_data / "data/mnist").test.select(slice(100))
    found = cqp_deploy.export(
        test_data / "samples/sinabs/mnist_params.pt",
        module=f"{tmp_path}/converted.py:build",
        data={"test": (test.inputs.reshape(-1, 1, 28, 28), test.labels)},
        encoding="rate",
        out=tmp_path / "bundle",
    )
    assert found.passed
    assert min(found.accuracy, found.fidelity.original, found.fidelity.agreement) > 0.9
