import pytest
import snntorch as snn
import torch
from builders import SEED
from snntorch import spikegen, utils
from torch import nn
from torch.nn.utils import prune

import cqp_deploy
from cqp_deploy import InputError
from cqp_deploy.flow.sources import open_model
from cqp_deploy.importers.options import Options
from cqp_deploy.simulation.float_model import simulate

STEPS = 12
KINDS = {
    "Leaky": lambda **kw: snn.Leaky(beta=0.8, **kw),
    "Synaptic": lambda **kw: snn.Synaptic(alpha=0.6, beta=0.8, **kw),
    "RLeaky": lambda **kw: snn.RLeaky(beta=0.8, linear_features=9, **kw),
    "RLeaky, one to one": lambda **kw: snn.RLeaky(beta=0.8, all_to_all=False, V=0.3, **kw),
    "RSynaptic": lambda **kw: snn.RSynaptic(alpha=0.6, beta=0.8, linear_features=9, **kw),
}


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


class Looping(nn.Module):
    """The tutorials' style: explicit state, and a time loop of its own."""

    def __init__(self, neurons=None, feed=lambda x, step: x, between=lambda x: x):
        super().__init__()
        self.out, self.fc = nn.Linear(9, 3), nn.Linear(6, 9)
        self.lif, self.lif_out = neurons or KINDS["Leaky"](), snn.Leaky(beta=0.9, threshold=0.4)
        self.feed, self.between = feed, between

    def forward(self, x):
        state, mem = self.lif.reset_mem(), self.lif_out.reset_mem()
        state = [torch.zeros(len(self.feed(x, 0)), 9)] * (
            len(state) if isinstance(state, tuple) else 1
        )
        hidden, output = [], []
        for step in range(STEPS):
            spikes, *rest = self.lif(self.fc(self.feed(x, step)), *state)
            state = (spikes, *rest)[-len(state) :]
            fired, mem = self.lif_out(self.out(self.between(spikes)), mem)
            hidden.append(spikes)
            output.append(fired)
        return torch.stack(hidden), torch.stack(output)


def imported(module, **options):
    return open_model(module, None, Options(**options))[0]


@pytest.mark.parametrize("delay", [True, False])
@pytest.mark.parametrize("reset", ["subtract", "zero", "none"])
@pytest.mark.parametrize("kind", KINDS)
def test_every_neuron_and_reset_gives_snntorchs_spikes(kind, reset, delay):
    module = Looping(KINDS[kind](reset_mechanism=reset, reset_delay=delay, threshold=0.7))
    network, x = imported(module), 4 * torch.rand(30, 6)
    assert (network.steps, network.coding.encoding) == (STEPS, "direct")
    for ours, theirs in zip(simulate(network, x.numpy()).layers, module(x), strict=True):
        assert 0 < theirs.mean() < 1
        assert torch.equal(ours.spikes, theirs)


def test_a_sequential_with_batch_norm_dropout_masks_and_learned_parameters():
    module = nn.Sequential(
        nn.Flatten(),
        nn.Linear(6, 9),
        nn.BatchNorm1d(9),
        snn.Leaky(
            torch.rand(9),
            threshold=0.5 + torch.rand(9),
            learn_beta=True,
            init_hidden=True,
            graded_spikes_factor=2.0,
        ),
        nn.Dropout(0.5),
        nn.Linear(9, 3),
        snn.Leaky(0.9, init_hidden=True, output=True, reset_mechanism="none"),
    )
    prune.l1_unstructured(module[1], "weight", 0.5)
    module(3 * torch.rand(40, 2, 3))
    membrane, x = module[3].mem, 4 * torch.rand(30, 2, 3)
    network = imported(module, steps=STEPS)
    assert module.training
    assert module[3].mem is membrane
    assert network.layers[0].matrix.count_nonzero() == 27
    utils.reset(module.eval())
    theirs = torch.stack([module(x)[1] for _ in range(STEPS)])
    torch.testing.assert_close(simulate(network, x.numpy()).output, theirs.detach())


@pytest.mark.parametrize("batch_first", [False, True])
def test_a_loop_over_given_input(batch_first):
    module = Looping(feed=lambda x, step: x[:, step] if batch_first else x[step])
    x = 3 * (torch.rand(30, STEPS, 6) < 0.5).float()
    network, _ = open_model(module, x, Options())
    theirs = module(x if batch_first else x.transpose(0, 1))[1]
    assert theirs.any()
    assert torch.equal(simulate(network, x.numpy()).output, theirs)


def test_scaling_and_rate_coding_inside_forward_are_found():
    module, x = Looping(feed=lambda x, step: (x - 0.2) / 0.25), torch.rand(30, 6)
    assert torch.equal(simulate(imported(module), x.numpy()).output, module(x)[1])
    rated = Looping(feed=lambda x, step: spikegen.rate_conv(x))
    assert imported(rated).coding.encoding == "rate"


@pytest.mark.parametrize(
    ("module", "message"),
    [
        (Looping(between=torch.tanh), r"'tanh' \(the function tanh, at test_module.py:\d+\)"),
        (Looping(between=lambda x: x * torch.rand(1)), "differ at 'lif_out'"),
        (Looping(feed=lambda x, step: x.square()), "changes its input"),
        (
            Looping(snn.Alpha(alpha=0.9, beta=0.8)),
            r"'lif' \(Alpha; .* in more ways than by two leaks",
        ),
        (nn.Sequential(nn.Conv3d(1, 2, 3), snn.Leaky(0.9, init_hidden=True)), r"'0' \(.*conv3d"),
        (
            nn.Sequential(nn.Linear(3, 3), nn.ReLU(), snn.Leaky(0.9, init_hidden=True)),
            r"'1' \(ReLU\)",
        ),
        (nn.Sequential(nn.Linear(3, 3)), "no neurons that compare"),
    ],
)
def test_what_is_not_supported_is_refused_by_name(module, message):
    with pytest.raises(InputError, match=message):
        imported(module)


@pytest.mark.slow
def test_a_recurrent_current_based_net_with_a_readout_goes_through_every_stage(tmp_path):
    torch.manual_seed(SEED)
    labels = torch.arange(240) % 3
    x = (
        torch.rand(240, STEPS, 12) < 0.1 + 0.6 * (torch.arange(12) // 4 == labels[:, None, None])
    ).float()
    module = nn.Sequential(
        nn.Linear(12, 9),
        KINDS["RSynaptic"](init_hidden=True, reset_mechanism="zero"),
        nn.Linear(9, 3),
        snn.Leaky(0.9, init_hidden=True, reset_mechanism="none", output=True),
    )
    # Three hidden neurons listen to each class's inputs, and excite its output.
    classes = torch.eye(3)
    module[0].weight.data += classes.repeat_interleave(3, 0).repeat_interleave(4, 1) - 0.33
    module[2].weight.data += classes.repeat_interleave(3, 1)
    report = cqp_deploy.run(
        module, data=(x, labels), sparsity=0.5, max_fan_in=8, seed=SEED, out=tmp_path
    )
    assert report.passed
    assert report.verify.accuracy > 0.9
    assert max(core.used["fan_in"] for core in report.fit.core_use) == 8
    assert any("no stock Lava process" in note for note in report.notes)
    assert any("took validation accuracy from" in note for note in report.notes)
