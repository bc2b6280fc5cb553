"""Modules that come as files: pickled whole, or as a class that --module names."""

import inspect
import os
import pickle

import pytest
import snntorch as snn
import torch
from modules import STEPS, XT, TwoLayers, our_answers, share_equal
from torch import nn

import cqp_deploy
from cqp_deploy import InputError

IMAGES = XT.view(-1, 1, 8, 8)


def picklable(module):
    """snnTorch's default surrogate is a closure, which pickle cannot save."""
    for part in module.modules():
        if isinstance(part, snn.SpikingNeuron):
            part.spike_grad = torch.sign
    module.answer = None
    return module


def convolutional():
    torch.manual_seed(0)
    return nn.Sequential(
        nn.Conv2d(1, 6, 3, stride=2, padding=1),
        nn.BatchNorm2d(6),
        snn.Leaky(0.8, 0.3, init_hidden=True, reset_delay=False),
        nn.Sequential(nn.MaxPool2d(2), nn.Flatten()),
        nn.Linear(24, 10),
        snn.Synaptic(0.5, 0.9, 0.3, init_hidden=True, reset_mechanism="zero"),
    )


def assert_as_live(path, live, data, **options):
    theirs, ours = (
        our_answers(live, data, steps=STEPS)[1],
        our_answers(path, data, steps=STEPS, **options)[1],
    )
    assert theirs.std() > 0
    assert share_equal(ours, theirs) > 0.99


def test_a_pickled_sequential_keeps_its_strides_and_poolings(tmp_path):
    torch.save({"model": picklable(convolutional())}, tmp_path / "net")
    assert_as_live(tmp_path / "net", convolutional(), IMAGES)


def test_a_pickled_class_is_a_chain_and_has_its_reset_delay(tmp_path):
    torch.save(picklable(TwoLayers(threshold=0.2, reset_delay=False)), tmp_path / "net")
    assert_as_live(tmp_path / "net", TwoLayers(threshold=0.2, reset_delay=False), XT)


@pytest.mark.parametrize("part", [snn.Alpha(0.9, 0.8), nn.ReLU(), nn.MaxPool1d(2)])
def test_a_pickled_class_with_more_than_a_chain_is_sent_to_its_source(tmp_path, part):
    module = TwoLayers()
    module.extra = part
    torch.save(picklable(module), tmp_path / "net.pt")
    with pytest.raises(InputError, match=rf"'extra' \({type(part).__name__}\).*net.pt --module"):
        cqp_deploy.inspect(tmp_path / "net.pt")


class Trap(TwoLayers):
    def __setstate__(self, state):
        os.mkdir(state["marker"])  # noqa: PTH102


class Call:
    def __init__(self, function, *arguments):
        self.call = function, arguments

    def __reduce__(self):
        return self.call


def test_a_pickle_that_would_run_code_does_not(tmp_path):
    marker = tmp_path / "ran"
    trap, armed = picklable(Trap()), picklable(TwoLayers())
    trap.marker = str(marker)
    armed.extra = Call(exec, f"open({str(marker)!r}, 'w')")
    for harmful in (trap, armed):
        torch.save(harmful, tmp_path / "net")
        assert len(cqp_deploy.inspect(tmp_path / "net").layers) == 2
    (tmp_path / "net").write_bytes(pickle.dumps(Call(os.mkdir, str(marker)), protocol=2))
    with pytest.raises(InputError, match="would run code"):
        cqp_deploy.inspect(tmp_path / "net")
    assert not marker.exists()
    torch.save(trap, tmp_path / "net")
    torch.load(tmp_path / "net", weights_only=False)
    assert marker.exists()  # so the trap was real


SOURCE = """
import argparse
from helper import convolutional as build

argparse.ArgumentParser().parse_args()
needs_arguments = lambda size: None
if __name__ == "__main__":
    raise RuntimeError("training has started")
"""


@pytest.fixture
def source(tmp_path):
    (tmp_path / "helper.py").write_text(
        "import snntorch as snn, torch\nfrom torch import nn\n" + inspect.getsource(convolutional)
    )
    (tmp_path / "net.py").write_text(SOURCE)
    return tmp_path / "net.py"


def test_module_builds_the_users_class_and_loads_the_weights(source, tmp_path):
    module = convolutional()
    module[0].weight.data *= -2
    state = {f"module.{key}": values for key, values in module.state_dict().items()}
    torch.save({"epoch": 3, "state_dict": state}, tmp_path / "net.pt")
    assert_as_live(tmp_path / "net.pt", module, IMAGES, module=f"{source}:build")
    assert_as_live(None, convolutional(), IMAGES, module=f"{source}:build")
    with pytest.raises(InputError, match=r"cqp-deploy run \S*net.pt --module"):
        cqp_deploy.inspect(tmp_path / "net.pt")


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("", "FILE.py:NAME"),
        (":Net", "has no 'Net'.*needs_arguments"),
        (":needs_arguments", "TypeError.*needs no arguments"),
        (":build", "do not fit the module: it has no 'first.weight'"),
    ],
)
def test_a_module_flag_that_cannot_work_says_why(source, name, message):
    with pytest.raises(InputError, match=message):
        cqp_deploy.inspect(TwoLayers().state_dict(), module=f"{source}{name}")


GESTURE = """
import snntorch as snn
from torch import nn

class Net(nn.Module):
    def __init__(self):
        super().__init__()
        for n, (before, after) in enumerate(((2, 16), (16, 32), (32, 64)), start=1):
            self.add_module(f"conv{n}", nn.Conv2d(before, after, 5, padding="same"))
            self.add_module(f"lif{n}", snn.Leaky(0.9, init_hidden=True))
        self.linear1, self.lif4 = nn.Linear(1024, 11), snn.Leaky(0.9, init_hidden=True, output=True)

    def forward(self, x):
        for conv, lif in ((self.conv1, self.lif1), (self.conv2, self.lif2), (self.conv3, self.lif3)):
            x = lif(nn.functional.max_pool2d(conv(x), 2))
        return self.lif4(self.linear1(x.view(len(x), -1)))
"""


def test_the_gesture_sample_exports_fits_and_verifies(test_data, cli, tmp_path):
    (tmp_path / "gesture.py").write_text(GESTURE)
    weights = test_data / "samples/snntorch/dvs_gesture.pt"
    done = cli(
        "export", weights, "--module", "gesture.py:Net", "--encoding", "spikes", "--steps", 7
    )
    assert (done.exit_code, "fits on loihi2" in done.stdout) == (0, True)
    assert cli("verify", "--samples", 2).exit_code == 0
