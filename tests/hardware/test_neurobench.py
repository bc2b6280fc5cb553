"""Our counts beside NeuroBench's own, which it takes from the user's module as that runs."""

from dataclasses import replace

import pytest
import snntorch as snn
import torch
from helpers import quantized
from neurobench.metrics.static import ConnectionSparsity
from neurobench.metrics.workload import ActivationSparsity, SynapticOperations
from neurobench.models import TorchModel
from torch import nn

from cqp_deploy.data.dataset import Split
from cqp_deploy.flow.sources import open_model
from cqp_deploy.hardware.costs.energy import estimate_energy
from cqp_deploy.hardware.loading import load_profile
from cqp_deploy.importers.options import Options
from cqp_deploy.ir.storage import load_chip, save_chip

STEPS = 4


def lif():
    return snn.Leaky(0.0, threshold=0.227, reset_mechanism="none", init_hidden=True)


def conv(*sizes, **geometry):
    return nn.Conv2d(*sizes, bias=False, **geometry)


def summing(size):
    return nn.AvgPool2d(size, divisor_override=1)


BODIES = {
    "average": lambda: [conv(2, 4, 3), lif(), nn.AvgPool2d(2)],
    "sum": lambda: [conv(2, 4, 3), lif(), summing(2)],
    "max": lambda: [conv(2, 4, 3), lif(), nn.MaxPool2d(2)],
    "max, overlapping": lambda: [conv(2, 4, 3), lif(), nn.MaxPool2d(3, 2, 1)],
    "max of currents": lambda: [conv(2, 4, 3), nn.MaxPool2d(2), lif()],
    "adaptive": lambda: [conv(2, 4, 3), lif(), nn.AdaptiveAvgPool2d((2, 4))],
    "adaptive max": lambda: [conv(2, 4, 3), lif(), nn.AdaptiveMaxPool2d(2)],
    "global": lambda: [conv(2, 4, 3), lif(), nn.AdaptiveAvgPool2d(1)],
    "rows left over": lambda: [conv(2, 4, 3), lif(), nn.AvgPool2d(3)],
    "twice": lambda: [conv(2, 4, 3), lif(), nn.AvgPool2d(2), nn.AvgPool2d(2)],
    "overlapping": lambda: [conv(2, 4, 3), lif(), nn.AvgPool2d(3, 2, 1)],
    "with gaps": lambda: [conv(2, 4, 3), lif(), nn.AvgPool2d(2, 3)],
    "of the input": lambda: [nn.AvgPool2d(2), conv(2, 4, 3), lif()],
    "of currents": lambda: [conv(2, 4, 3, padding=1), nn.AvgPool2d(2), lif()],
    "of currents, global": lambda: [conv(2, 4, 3, groups=2), nn.AdaptiveAvgPool2d(1), lif()],
    "on both sides": lambda: [summing(2), conv(2, 4, 2), nn.AvgPool2d(2), lif()],
    "between neurons": lambda: [conv(2, 4, 3), lif(), nn.AvgPool2d(2), lif()],
    "overlapping, between neurons": lambda: [conv(2, 4, 3), lif(), nn.AvgPool2d(2, 1), lif()],
    "before a padded kernel": lambda: [
        *(conv(2, 4, 2), lif(), nn.AvgPool2d(2)),
        *(conv(4, 4, 3, padding=1), lif()),
    ],
    "overlapping, before a kernel": lambda: [
        *(conv(2, 4, 3), lif(), nn.AvgPool2d(3, 2)),
        *(conv(4, 4, 2), lif()),
    ],
}


def module_with(body):
    """Its weights are few whole sixteenths, so that rounding changes hardly a spike."""
    width = nn.Sequential(*body)(torch.zeros(1, 2, 10, 10)).numel()
    module = nn.Sequential(*body, nn.Flatten(), nn.Linear(width, 5, bias=False), lif())
    generator = torch.Generator().manual_seed(0)
    for weight in module.parameters():
        chosen = torch.randint(4, weight.shape, generator=generator)
        weight.data = torch.tensor([-7.0, -3.0, 5.0, 8.0])[chosen] / 16
    return module


def spikes():
    generator = torch.Generator().manual_seed(0)
    return (torch.rand(16, STEPS, 2, 10, 10, generator=generator) < 0.3).float()


def theirs(module, frames):
    model = TorchModel(module)
    model.add_activation_module(snn.Leaky)
    model.register_hooks()
    for frame in frames:
        model(frame)
    operations = SynapticOperations()(model, None, (frames[0],))
    return {
        "effective_macs": operations["Effective_MACs"],
        "effective_acs": operations["Effective_ACs"],
        "dense_operations": operations["Dense"],
        "activation_sparsity": ActivationSparsity()(model, None, None),
        "connection_sparsity": ConnectionSparsity()(model),
    }


def ours(chip, network, x):
    found = estimate_energy(chip, network, Split(x.numpy(), None), [load_profile("cmos45")])
    return found.neurobench.model_dump()


def imported(module, x, **options):
    return open_model(module, x, Options(**options), needs_data=False)[0]


@pytest.mark.slow
@pytest.mark.parametrize("pooling", BODIES)
def test_counts_with_a_pooling(pooling, tmp_path):
    module, x = module_with(BODIES[pooling]()), spikes()
    network = imported(module, x)
    save_chip(quantized(network, x.numpy()), tmp_path / "chip")
    found, wanted = ours(load_chip(tmp_path / "chip"), network, x), theirs(module, x.unbind(1))
    assert found["dense_operations"] == wanted["dense_operations"]
    assert found == pytest.approx(wanted, rel=0.02, abs=0.01)


@pytest.mark.parametrize("brightness", [1.0, 0.5])
def test_an_input_that_is_sent_once_counts_on_every_step(brightness):
    module, x = module_with(BODIES["average"]()), brightness * spikes()[:, 0]
    network = imported(module, x, steps=STEPS, encoding="direct")
    once = replace(network, coding=replace(network.coding, send_once=True))
    found = ours(quantized(once, x.numpy()), network, x)
    assert found == pytest.approx(theirs(module, [x] * STEPS), rel=0.02, abs=0.01)


def test_weights_in_a_coarse_and_a_fine_part_count_once():
    module, x = module_with(BODIES["average"]()), spikes()
    network = imported(module, x)
    chip = quantized(network, x.numpy())
    (whole,) = chip.layers[-1].incoming
    parts = (replace(whole, weight=weight) for weight in (whole.weight // 4 * 4, whole.weight % 4))
    layers = (*chip.layers[:-1], replace(chip.layers[-1], incoming=tuple(parts)))
    assert ours(replace(chip, layers=layers), network, x) == ours(chip, network, x)
