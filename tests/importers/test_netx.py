import subprocess
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import opened, quantized
from netx_files import written

import cqp_deploy
from cqp_deploy import InputError
from cqp_deploy.backends.bundle import open_bundle
from cqp_deploy.backends.lava.verify import runner
from cqp_deploy.backends.lava.verify.environment import lava_python
from cqp_deploy.flow.sources import open_model
from cqp_deploy.importers.options import Options
from cqp_deploy.simulation.integer_model import simulate_chip


def cuba(currents):
    """Steps × samples × neurons, in the chip's integers."""
    v, spikes = 0, []
    for current in currents:
        v = (v * (4096 - 512) / 4096).trunc() if spikes else 0
        v = v + 64 * current
        spikes.append((v > 64 * 40).double())
        v = v * (1 - spikes[-1])
    return torch.stack(spikes)


@pytest.mark.slow
def test_an_input_block_a_convolution_a_pooling_and_delays_keep_their_integers(tmp_path):
    stream = np.random.default_rng(0)
    kernel, matrix = (2.0 * stream.integers(-5, 8, shape) for shape in ((3, 2, 3, 2), (4, 27)))
    delays, bias = np.array([0, 3, 1, 2]), np.array([2.0, -4.0, 0.0])
    path = written(
        tmp_path / "network.net",
        ("input", [2, 9, 7], {"weight": [37.0], "bias": [5.0]}),
        ("conv", [3, 5, 6], {"weight": kernel, "bias": bias, "stride": [2, 1], "padding": [1, 0]}),
        (
            "pool",
            [3, 3, 3],
            {"weight": np.full((2, 2), 22.0), "kernelSize": [2, 2], "stride": [2, 2]},
        ),
        ("flatten", [1, 1, 27], {}),
        ("dense", [4], {"weight": matrix, "delay": delays}),
    )
    x = torch.tensor(stream.integers(-10, 38, (5, 2, 9, 7)) / 37)
    first = cuba((37 * x).round().add(5).expand(12, -1, -1, -1, -1))
    convolved = torch.conv2d(
        first.flatten(0, 1), torch.tensor(kernel), torch.tensor(bias), (2, 1), (1, 0)
    )
    second = cuba(convolved.unflatten(0, (12, 5)))
    pooled = torch.nn.functional.avg_pool2d(
        second.flatten(0, 1), 2, ceil_mode=True, divisor_override=1
    )
    currents = cuba(22 * pooled.view(12, 5, 27)) @ torch.tensor(matrix).T
    for neuron, delay in enumerate(delays):
        currents[..., neuron] = torch.cat(
            [torch.zeros(delay, 5), currents[: 12 - delay, :, neuron]]
        )
    chip = quantized(opened(path, steps=12), x.numpy())
    assert 0 < cuba(currents).mean() < 1
    assert torch.equal(simulate_chip(chip, x.numpy()).output.double(), cuba(currents))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("blocks", "message"),
    [
        (
            [("dense", [2], {"weight": np.ones((2, 2)), "delay": np.eye(3, 2)})],
            "delay.*the shape of the weights",
        ),
        ([("conv", [1, 2, 2], {"weight": np.ones((1, 1, 2, 2))})], "'layer/0'.*no input block"),
        (
            [("input", [1, 5, 5], {}), ("conv", [1, 3, 3], {"weight": np.ones((1, 1, 2, 2))})],
            "'layer/1' takes 1×3×3 values, but gets 1×4×4",
        ),
        ([("input", [1, 5, 5], {}), ("convT", [1, 6, 6], {"weight": 2})], r"'layer/1' \(convT\)"),
    ],
)
def test_what_cannot_be_read_is_refused_by_layer(tmp_path, blocks, message):
    with pytest.raises(InputError, match=message):
        opened(written(tmp_path / "network.net", *blocks))


@pytest.mark.slow
def test_a_delay_that_the_chip_lacks_is_refused_by_layer_at_export(tmp_path):
    block = ("dense", [2], {"weight": np.ones((2, 3)), "delay": [1, 70]})
    with pytest.raises(InputError, match="'layer/0' has a delay of 70"):
        cqp_deploy.export(written(tmp_path / "network.net", block), out=tmp_path / "bundle")


@pytest.fixture
def pilotnet(test_data):
    return test_data / "samples/netx/pilotnet_lif"


@pytest.mark.slow
def test_connections_stay_dense_as_lava_dl_builds_them_unless_that_does_not_fit(tmp_path):
    weight = np.zeros((200, 1000))
    weight[np.arange(200), np.arange(200)] = 254
    weight[0, 1] = 2
    path = written(tmp_path / "network.net", ("dense", [200], {"weight": weight}))
    fit, squeezed = cqp_deploy.check(path), cqp_deploy.check(path, max_cores=1)
    assert {core.connection for core in fit.core_use} == {"Dense"}
    assert any("the cores come to 1:" in note for note in fit.notes)
    assert (squeezed.fits, squeezed.core_use[0].connection) == (True, "Sparse")
    cqp_deploy.export(path, out=tmp_path / "bundle")
    assert cqp_deploy.check(tmp_path / "bundle").cores == fit.cores > 1
    priced = cqp_deploy.energy(tmp_path / "bundle").profiles["loihi2"]
    assert priced.synops_executed > 100 * priced.synops


def test_pilotnet_is_placed_as_intels_compiler_placed_it(pilotnet):
    fit = cqp_deploy.check(pilotnet / "network.net")
    assert [layer.cores for layer in fit.layers[:6]] == [13, 25, 13, 3, 3, 2]
    firsts = [next(core for core in fit.core_use if core.layer == x.name) for x in fit.layers[:6]]
    assert [core.tile[2] for core in firsts] == [16, 4, 4, 8, 8, 16]
    assert [core.used["synapse_words"] for core in firsts[1:]] == [81, 864, 1620, 2160, 2880]
    print(f"{fit.cores} cores")
    assert fit.fits
    assert 66 <= fit.cores <= 82


def test_pilotnet_gives_its_stored_spikes_and_verifies(pilotnet, tmp_path):
    frame = (np.load(pilotnet / "image.npy").T[None] - 36) / 40  # stored as the neurons' bias
    cqp_deploy.export(pilotnet / "network.net", data=frame, steps=17, out=tmp_path / "bundle")
    recording = simulate_chip(open_bundle(tmp_path / "bundle").chip, frame)
    for number in (0, 1, 4):
        stored = np.load(pilotnet / f"conv-{number}.npy").T.reshape(24, -1)[number + 1 :]
        spikes = recording.layers[number + 1].spikes[:, 0]
        # That run cleared its neurons after 17 steps, and saw the same frame again.
        assert np.array_equal(spikes[:17], stored[:17])
        assert np.array_equal(spikes[: len(stored) - 17], stored[17:])
    found = cqp_deploy.verify(tmp_path / "bundle", data=frame)
    assert (found.passed, found.mismatches) == (True, 0)


def test_the_bootstrap_sample_keeps_its_accuracy_in_lava(test_data, tmp_path):
    path, mnist = test_data / "samples/netx/bootstrap_mnist.net", test_data / "data/mnist"
    network, _ = open_model(path, None, Options())
    assert (network.sizes, network.steps) == ((784, 784, 512, 512, 10), 16)
    cqp_deploy.export(path, data=mnist, normalize=(0.5, 0.5), out=tmp_path / "bundle")
    found = cqp_deploy.verify(tmp_path / "bundle", samples=1000)
    print(f"Lava {found.accuracy:.1%}")
    assert (found.passed, found.mismatches) == (True, 0)
    assert found.accuracy >= 0.985


@pytest.mark.slow
def test_a_decay_for_each_neuron(tmp_path):
    decays = np.array([512, 2048, 512])
    block = {"weight": np.full((3, 1), 22.0), "neuron/vDecay": decays}
    network = opened(written(tmp_path / "network.net", ("dense", [3], block)), steps=12)
    chip = quantized(network, ones := np.ones((1, 12, 1)))
    assert chip.layers[0].neuron.dv.tolist() == decays.tolist()
    assert simulate_chip(chip, ones).scores.tolist() == [[6, 3, 6]]


IN_LAVA_DL = """
import pathlib, sys
import numpy as np
from lava.lib.dl import netx
from lava.magma.core.run_conditions import RunSteps
from lava.magma.core.run_configs import Loihi2SimCfg
from lava.proc.io import source

sys.path.append(sys.argv[2])
from recording_io import Harness, Tape  # a stock sink takes far longer to give its spikes back

network, spikes = netx.hdf5.Network(net_config=sys.argv[1]), np.load("input.npy")
feed, output = source.RingBuffer(data=spikes), Harness()
feed.s_out.connect(network.inp)
output.record(network.out, Tape(pathlib.Path("output"), (200,), False).writer())
network.run(RunSteps(spikes.shape[1]), Loihi2SimCfg(select_tag="fixed_pt"))
network.stop()
"""


def test_oxfords_output_over_2000_steps_is_lava_dls(test_data, tmp_path):
    folder, spikes = test_data / "samples/netx/oxford", np.zeros((1, 2000, 200), dtype=np.uint8)
    inputs, _, milliseconds = np.load(folder / "input.npy").T
    spikes[0, milliseconds.round().astype(int), inputs.astype(int)] = 1
    np.save(tmp_path / "input.npy", np.pad(spikes[0].T, ((0, 0), (0, 2))))  # a step for each layer
    (tmp_path / "theirs.py").write_text(IN_LAVA_DL)
    recorders = Path(runner.__file__).parent / "child/processes"
    command = [lava_python(None, True), "theirs.py", folder / "network.net", recorders]
    subprocess.run(command, cwd=tmp_path, check=True, timeout=600)
    theirs = np.unpackbits(np.fromfile(tmp_path / "output", np.uint8)).reshape(-1, 200)[2:]
    report = cqp_deploy.run(folder / "network.net", data=spikes, readout="every-step", out=tmp_path)
    assert (report.passed, report.verify.mismatches) == (True, 0)
    assert theirs.sum() > 1000
    assert np.array_equal(simulate_chip(open_bundle(tmp_path).chip, spikes).answers[0], theirs)


@pytest.mark.slow
@pytest.mark.parametrize(("exponent", "threshold"), [(2, 160), (-1, 20)])
def test_weight_exp_moves_the_threshold_and_keeps_the_weights(tmp_path, exponent, threshold):
    block = {"weight": [[22.0, -8.0]], "bias": [2.0], "neuron/weight_exp": [exponent]}
    network = opened(written(tmp_path / "network.net", ("dense", [1], block)), steps=12)
    (layer,) = quantized(network, np.ones((1, 12, 2))).layers
    assert (layer.incoming[0].weight * 2.0 ** layer.incoming[0].exponent).tolist() == [[22, -8]]
    assert layer.registers.threshold == threshold
    assert int(layer.neuron.bias) << layer.neuron.bias_exponent == 2 * 64


@pytest.mark.slow
def test_the_readout_of_ml_genn_does_not_fire(tmp_path):
    hidden, last = {"weight": np.full((2, 3), 21.0)}, {"weight": np.eye(2), "neuron/vThMant": 2**16}
    blocks = ("input", [3], {}), ("dense", [2], hidden), ("dense", [2], last)
    network = opened(written(tmp_path / "network.net", *blocks))
    assert [layer.sends for layer in network.layers] == ["spike", "nothing"]
