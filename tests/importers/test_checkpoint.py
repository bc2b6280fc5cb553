import argparse
import os
import zipfile

import numpy as np
import pytest
import safetensors.torch
import snntorch as snn
import torch
from builders import SEED, state
from helpers import assert_same, opened
from torch import nn

import cqp_deploy
from cqp_deploy import InputError
from cqp_deploy.flow.sources import open_model
from cqp_deploy.importers.options import Options


def renamed(names):
    return {
        f"{names[key.split('.')[0]]}.{key.split('.')[1]}": value for key, value in state().items()
    }


FORMS = {
    "nested": {
        "epoch": 3,
        "model_state_dict": state(),
        "optimizer": {"state": {0: {"exp_avg": torch.ones(2, 2)}}},
    },
    "DataParallel": {f"module.{key}": value for key, value in state().items()},
    "half precision": {k: v.half() if v.is_floating_point() else v for k, v in state().items()},
    "Lightning": {
        "state_dict": {f"model.{k}": v for k, v in state().items()},
        "hyper_parameters": {"lr": 1},
    },
    "beside NumPy and argparse": {
        "net": state(),
        "best": np.float64(0.9),
        "log": np.ones(3),
        "args": argparse.Namespace(lr=1),
    },
    "keys backwards": dict(reversed(state().items())),
    "names without numbers": dict(
        sorted(
            renamed(
                {
                    "fc1": "fc_in",
                    "fc2": "fc_hid",
                    "fc3": "fc_out",
                    "lif1": "lif_in",
                    "lif2": "lif_hid",
                    "lif3": "lif_out",
                }
            ).items()
        )
    ),
    "a Sequential": dict(
        sorted(renamed({"fc1": 1, "lif1": 2, "fc2": 5, "lif2": 6, "fc3": 10, "lif3": 11}).items())
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_checkpoints_as_people_save_them(tmp_path, form):
    torch.save(FORMS[form], tmp_path / "model.nir")
    network = opened(tmp_path / "model.nir")
    assert [float(layer.neuron.threshold[0]) for layer in network.layers] == [1, 2, 3]
    assert_same(network, opened(state()), rtol=0, atol=0)


def test_the_old_format_and_safetensors(tmp_path):
    torch.save(state(), tmp_path / "old", _use_new_zipfile_serialization=False)
    safetensors.torch.save_file(state(), tmp_path / "safe")
    assert_same(opened(tmp_path / "old"), opened(state()))
    assert_same(opened(tmp_path / "safe"), opened(state()))


@pytest.mark.parametrize("device", ["cuda:0", "mps"])
def test_saved_on_another_device(tmp_path, monkeypatch, device):
    with monkeypatch.context() as patch:
        patch.setattr(torch.serialization, "location_tag", lambda _: device)
        torch.save(state(), tmp_path / "model")
    assert device.encode() in (tmp_path / "model").read_bytes()
    assert_same(opened(tmp_path / "model"), opened(state()))


def test_a_pruning_mask_applies():
    masked, mask = state(), torch.eye(8)
    masked |= {"fc2.weight_orig": masked.pop("fc2.weight"), "fc2.weight_mask": mask}
    assert torch.equal(opened(masked).layers[1].matrix, state()["fc2.weight"] * mask)


def test_batch_norm_is_folded_as_in_the_live_module():
    module = nn.Sequential(
        nn.Linear(5, 8), nn.BatchNorm1d(8), snn.Leaky(0.9, init_hidden=True), nn.Linear(8, 2)
    )
    module(torch.rand(20, 5))
    assert_same(opened(module.state_dict()), opened(module))


def test_flags_settle_what_a_file_cannot_say():
    weights = {key: value for key, value in state().items() if key.startswith("fc")}
    with pytest.raises(InputError, match="--beta"):
        opened(weights)
    network = opened(weights, beta=0.5, reset="zero", steps=7, encoding="direct", normalize=(1, 2))
    assert {(float(x.neuron.membrane_decay[0]), x.neuron.reset) for x in network.layers} == {
        (0.5, "zero")
    }
    assert network.coding.scale(np.full((1, 5), 5)).tolist() == [[2] * 5]
    notes = " ".join(opened(state()).history.notes)
    assert all(flag in notes for flag in ("--steps", "--encoding", "--reset", "--normalize"))


def test_a_files_code_is_never_run(tmp_path):
    class Payload:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    torch.save({"state_dict": state(), "extra": Payload()}, tmp_path / "model")
    with pytest.raises(InputError, match=r"would run code.*state_dict"):
        opened(tmp_path / "model")
    assert not (tmp_path / "ran").exists()


def test_refusals_name_the_part(tmp_path):
    nested = state()
    for _ in range(40):
        nested = {"inner": nested}
    cases = {
        r"'conv1' \(a convolution\)": state() | {"conv1.weight": torch.ones(2, 1, 3, 3)},
        "'fc2' holds NaN": state() | {"fc2.bias": torch.full((8,), torch.nan)},
        "do not form one chain": state() | {"fc2.weight": torch.ones(7, 9)},
        "over the limit of 268": state() | {"fc1.weight": torch.ones(1).expand(10**6, 10**6)},
        "nested over the limit": nested,
    }
    for message, content in cases.items():
        torch.save(content, tmp_path / "model")
        with pytest.raises(InputError, match=message):
            opened(tmp_path / "model")
    with zipfile.ZipFile(tmp_path / "model", "w") as archive:
        archive.writestr("notes.txt", "hello")
    with pytest.raises(InputError, match="no checkpoint"):
        opened(tmp_path / "model")


def test_a_git_lfs_pointer_is_called_that(tmp_path):
    (tmp_path / "model.net").write_text(
        "version https://git-lfs.github.com/spec/v1\noid sha256:0\nsize 9\n"
    )
    with pytest.raises(InputError, match="Git LFS pointer"):
        opened(tmp_path / "model.net")


def test_the_mnist_sample_keeps_snntorchs_accuracy_in_lava(test_data, tmp_path):
    path, mnist = test_data / "samples/snntorch/mnist_784_100_10.pth", test_data / "data/mnist"
    report = cqp_deploy.run(
        path, data=mnist, steps=15, encoding="rate", sparsity=0, seed=SEED, out=tmp_path
    )
    network, data = open_model(path, mnist, Options(steps=15, encoding="rate"))
    original = nn.ModuleDict(
        {
            "fc1": nn.Linear(784, 100),
            "lif1": snn.Leaky(0.5),
            "fc2": nn.Linear(100, 10),
            "lif2": snn.Leaky(0.5),
        }
    )
    original.load_state_dict(
        torch.load(path, map_location="cpu", weights_only=True)["model_state_dict"]
    )
    images = torch.from_numpy(data.test.inputs / np.float32(255))
    # With the same random spikes on both sides, only our rounding can move the accuracy.
    frames = torch.from_numpy(network.coding.frames(data.test.inputs, network.steps))
    assert (frames.mean(dim=(0, 1)) - images.mean(dim=0)).abs().max() < 0.01
    with torch.no_grad():
        counts = sum(
            original.lif2(original.fc2(original.lif1(original.fc1(frame))[0]))[0]
            for frame in frames
        )
    theirs = np.mean(counts.argmax(dim=1).numpy() == data.test.labels)
    print(f"snnTorch {theirs:.2%}, Lava {report.verify.accuracy:.2%}")
    assert report.passed
    assert report.verify.accuracy == pytest.approx(theirs, abs=0.003)


def test_a_readout_without_data_goes_to_lava_on_random_input(test_data, tmp_path):
    path = test_data / "samples/snntorch/SNN2_indy_20160622_01.pt"
    network, _ = open_model(path, None, Options())
    assert (network.sizes, network.readout.reads_voltage) == ((96, 50, 2), True)
    report = cqp_deploy.run(path, out=tmp_path)
    assert (report.passed, report.verify.accuracy, report.stages[-1].inputs) == (True, None, 96)
    assert any("seeded random input" in note for note in report.notes)


def test_a_threshold_and_an_input_gain_for_all_layers_or_for_each():
    weights = {key: value for key, value in state().items() if key.startswith("fc")}
    plain = opened(weights, beta=0.5)
    network = opened(weights, beta=0.5, threshold=(1, 2, 3), input_gain=0.25)
    assert [float(layer.neuron.threshold[0]) for layer in network.layers] == [1, 2, 3]
    for layer, before in zip(network.layers, plain.layers, strict=True):
        torch.testing.assert_close((layer.matrix, layer.bias), (before.matrix / 4, before.bias / 4))
    with pytest.raises(InputError, match="--input-gain has 2 values, for 3 layers"):
        opened(weights, beta=0.5, input_gain=(1, 2))


@pytest.mark.parametrize(
    "neurons",
    [
        snn.Synaptic(0.5, 0.8, reset_mechanism="zero", init_hidden=True),
        snn.Leaky(0.8, reset_mechanism="zero", init_hidden=True),
    ],
)
def test_a_reset_to_zero_is_read_with_snntorchs_default_delay(neurons):
    module = nn.Sequential(nn.Linear(5, 8), neurons)
    assert_same(opened(module.state_dict()), opened(module))


def test_neurons_that_may_be_alpha_stand_in_the_verdict():
    module = nn.Sequential(nn.Linear(5, 2), snn.Alpha(0.9, 0.8))
    found = cqp_deploy.evaluate(
        module.state_dict(), data={"test": (torch.rand(4, 5), [0, 1, 0, 1])}
    )
    assert any("Alpha" in warning.text for warning in found.warnings)


def test_a_checkpoint_of_lava_dl_points_to_its_netx_file(tmp_path):
    names = ("neuron.current_decay", "neuron.voltage_decay", "synapse.weight_g", "synapse.weight_v")
    torch.save(
        {f"blocks.0.{name}": torch.ones(1, 1, 1, 1, 1) for name in names}, tmp_path / "network.pt"
    )
    with pytest.raises(InputError, match=r"lava-dl.*export_hdf5"):
        opened(tmp_path / "network.pt")
    (tmp_path / "network.net").touch()
    with pytest.raises(InputError, match=r"Pass \S*network.net"):
        opened(tmp_path / "network.pt")


@pytest.mark.parametrize("key", ["ema_decay", "lif1.trace_decay", "lif1.voltage_decay"])
def test_a_decay_of_the_users_own_is_not_taken_for_lava_dl(key):
    with pytest.raises(InputError, match=key.split(".")[-1]) as refusal:
        opened(state() | {key: torch.tensor(0.9)})
    assert "lava-dl" not in str(refusal.value)


def test_a_batch_norm_for_each_step_is_named():
    norms = {
        f"norms.{step}.{key}": values
        for step in range(2)
        for key, values in torch.nn.BatchNorm1d(7).state_dict().items()
    }
    weights = {"first.weight": torch.ones(7, 5), "last.weight": torch.ones(3, 7)}
    with pytest.raises(InputError, match=r"'norms\.1' is one BatchNorm too many: 'norms\.0'"):
        cqp_deploy.inspect(weights | norms, beta=0.9)


def test_packed_weights_are_named():
    packed = {
        "fc.scale": torch.tensor(1.0),
        "fc._packed_params._packed_params": (torch.ones(3, 5),),
    }
    with pytest.raises(InputError, match="that PyTorch has quantised"):
        cqp_deploy.inspect(packed)


def test_settings_about_the_data_are_used_or_named(tmp_path):
    config = {"mean": (0.3,), "std": 0.4, "T": 4, "lr": 0.1}
    found = cqp_deploy.inspect({"model": state(), "config": config, "loss": {"mean": 0.2}})
    assert found.steps == 4
    assert any(
        "entries were not used: 'config/mean', 'config/std'." in note for note in found.notes
    )
    safetensors.torch.save_file(
        state(), tmp_path / "w", {"num_steps": "6", "mean": "0.3", "format": "pt"}
    )
    found = cqp_deploy.inspect(tmp_path / "w")
    assert found.steps == 6
    assert any("entries were not used: 'mean'." in note for note in found.notes)
