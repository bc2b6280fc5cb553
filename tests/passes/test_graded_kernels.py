"""Graded convolutions: the relays that scale their values down, and the rounding of their kernels."""

from dataclasses import replace
from itertools import pairwise

import pytest
import torch
from helpers import LAVA
from torch import nn

from cqp_deploy.flow.sources import open_model
from cqp_deploy.importers.options import Options
from cqp_deploy.ir.connections import INPUT
from cqp_deploy.passes.adapt import adapt
from cqp_deploy.passes.quantize.audit import Rounding, audit
from cqp_deploy.passes.quantize.calibrate import calibrate
from cqp_deploy.passes.quantize.compensate import Compensation
from cqp_deploy.passes.quantize.quantize import quantize
from cqp_deploy.passes.quantize.rounding import to_chip
from cqp_deploy.passes.quantize.sharing import with_bits_shared
from cqp_deploy.passes.remedies import Workbench
from cqp_deploy.simulation.float_model import simulate
from cqp_deploy.simulation.integer_model import simulate_chip
from cqp_deploy.simulation.scoring import answers_of
from cqp_deploy.training.schedule import TrainingSettings


def adapted(*layers, images):
    network, data = open_model(nn.Sequential(*layers), images, Options())
    return adapt(network, data.train, LAVA, graded=True, keep_subtract=True)[0], data.train


def deep(groups=1):
    """Its images are smooth, as real ones are."""
    torch.manual_seed(0)
    images = nn.functional.interpolate(torch.rand(64, 2, 2, 2), size=8, mode="bilinear")
    layers = [nn.Conv2d(2, 8, 3), nn.ReLU(), nn.Conv2d(8, 8, 3, groups=groups), nn.ReLU()]
    layers += [nn.AvgPool2d(2), nn.Conv2d(8, 8, 1), nn.ReLU(), nn.Flatten(), nn.Linear(32, 4)]
    return adapted(*layers, images=images)


def test_a_kernel_gets_one_relay_at_most_and_a_note_says_why():
    network, _ = deep()
    names = [layer.name for layer in network.layers if "scaled" in layer.name]
    assert "0 scaled" in names
    assert set(names) <= {"0 scaled", "2 scaled", "5 scaled"}
    assert "scaled" in [note.kind for note in network.history.notes]


def test_there_is_none_where_the_weights_are_fine_enough_without():
    torch.manual_seed(0)
    first, second = nn.Conv2d(1, 2, 1, bias=False), nn.Linear(8, 3, bias=False)
    first.weight.data.fill_(1.0)
    rest = [nn.ReLU(), nn.Flatten(), second, nn.ReLU()]
    network, _ = adapted(first, *rest, images=torch.rand(32, 1, 2, 2).round())
    assert not [layer.name for layer in network.layers if "scaled" in layer.name]
    assert "scaled" not in [note.kind for note in network.history.notes]


@pytest.mark.parametrize("groups", [1, 2])
def test_rounding_tap_by_tap_at_least_halves_the_error(groups):
    network, split = deep(groups)
    formats = calibrate(network, split, LAVA)
    wanted = simulate(network, split.inputs).layers[-2].spikes

    def error(rounded):
        found = simulate_chip(to_chip(rounded, formats), split.inputs).layers[-2].spikes
        return (found[:1] / formats.layers[-2].levels - wanted).square().mean()

    assert error(Compensation(network, split).whole(formats)) < error(network) / 2


def test_pruned_weights_stay_pruned():
    network, split = deep()
    first, *others = network.layers
    (kernel,) = first.incoming
    kept = torch.rand(kernel.weight.shape) < 0.5
    first = replace(first, incoming=(replace(kernel, weight=kernel.weight * kept),))
    network = replace(network, layers=(first, *others))
    weight = (
        Compensation(network, split)
        .whole(calibrate(network, split, LAVA))
        .layers[0]
        .incoming[0]
        .weight
    )
    assert weight[kept].any()
    assert not weight[~kept].any()


def uneven(seed):
    """Its kernels differ in size, so that the rule of thumb leaves some of them few bits."""
    torch.manual_seed(seed)
    images = 255 * nn.functional.interpolate(torch.rand(64, 2, 3, 3), size=8, mode="bilinear")
    widths, layers = [2, *torch.randint(4, 24, (4,)).tolist()], []
    for inputs, outputs in pairwise(widths):
        kernel = nn.Conv2d(inputs, outputs, 3, padding=1, bias=seed % 2 == 0)
        nn.init.kaiming_normal_(kernel.weight).data.mul_(2 ** (4 * torch.rand(()) - 2))
        layers += [kernel, nn.ReLU()]
    layers += [nn.AvgPool2d(8), nn.Flatten(), nn.Linear(widths[-1], 4)]
    return adapted(*layers, images=images)


def test_sharing_the_bits_brings_outputs_closer_and_keeps_every_range():
    gains = []
    for seed in range(8):
        network, split = uneven(seed)
        compensation, usual = Compensation(network, split), calibrate(network, split, LAVA)
        if not (shared := with_bits_shared(compensation, usual, split, keep_input=False)):
            continue
        before, after = (
            Rounding(compensation.whole(each), exact_biases(each), network, split)
            for each in (usual, shared)
        )
        gains.append(float(after.precision() - before.precision()))
        for layer in audit(replace(after, network=network)).layers:
            assert layer.clipped + layer.accumulator_overflows + layer.current_overflows == 0
        recording = simulate_chip(after.chip, split.inputs)
        for index in {c.source for x in network.layers for c in x.incoming if c.shared} - {INPUT}:
            assert recording.layers[index].spikes.abs().max() < 2**15
    assert len(gains) >= 2
    assert sum(gains) / len(gains) > 0.25


def exact_biases(formats):
    return replace(formats, layers=tuple(replace(x, exact_bias=True) for x in formats.layers))


def test_an_input_that_is_kept_keeps_its_levels():
    moved = []
    for seed in range(8):
        network, split = uneven(seed)
        compensation, usual = Compensation(network, split), calibrate(network, split, LAVA)
        free, kept = (with_bits_shared(compensation, usual, split, keep) for keep in (False, True))
        assert (kept or usual).input_levels == usual.input_levels
        moved.append((free or usual).input_levels != usual.input_levels)
    assert any(moved)


@pytest.mark.slow
@pytest.mark.parametrize("is_clear", [False, True])
def test_someones_own_network_is_tuned_on_labels_only_for_a_clear_loss(is_clear):
    torch.manual_seed(0)
    inputs = torch.randn(20_000, 20)
    module = nn.Sequential(nn.Linear(20, 30), nn.ReLU(), nn.Linear(30, 10))
    given, data = open_model(module, (inputs, module(inputs).argmax(dim=1)), Options())
    network = adapt(given, data.train, LAVA, graded=True, keep_subtract=True)[0]
    chip = to_chip(network, calibrate(network, data.train, LAVA))
    ours, labels = answers_of(chip, data.validation), answers_of(network, data.validation)
    flipped = (ours != labels).nonzero().flatten()
    assert 10 < len(flipped) < 0.04 * len(labels)
    if not is_clear:  # the integers are right on nearly half of them, and lose only two samples
        mended = flipped[: len(flipped) // 2 - 1]
        labels[mended] = ours[mended]
    data = replace(data, validation=replace(data.validation, labels=labels.numpy()))
    bench = Workbench(data, TrainingSettings(), LAVA)
    quantize(network, bench, fine_tune=True, keep_answers=True)
    assert ("tuning in integers" in [each.remedy for each in bench.record]) == is_clear
