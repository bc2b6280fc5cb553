"""With weights on a grid, a voltage often equals the threshold. The chip must decide as the original does."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from builders import random_inputs, random_network, with_neuron
from helpers import LAVA, assert_equal_in_lava, quantized, workbench

from cqp_deploy.data.dataset import Split
from cqp_deploy.passes.adapt import adapt
from cqp_deploy.passes.care import Care
from cqp_deploy.passes.quantize.quantize import first_rounding
from cqp_deploy.simulation.float_model import simulate
from cqp_deploy.simulation.integer_model import simulate_chip

JUST_BELOW = 1 - 2**-23  # as the importers give a neuron that fires at its threshold


def on_a_grid(threshold, step, fires_on_ties, reset="zero"):
    network = random_network((16, 12, 5), encoding="spikes", membrane_decay=1.0, reset=reset)
    drawn = torch.Generator().manual_seed(1)

    def changed(layer):
        whole = torch.randint(-2, 4, layer.matrix.shape, generator=drawn)
        level = torch.full((layer.size,), float(threshold)) * (JUST_BELOW if fires_on_ties else 1)
        layer = replace(layer.with_matrix(step * whole.float()), bias=0 * layer.bias)
        return with_neuron(layer, threshold=level)

    return replace(network, layers=tuple(map(changed, network.layers)))


def whole_number_spikes(network, raw, step, parts, fires_on_ties, subtracts):
    signal = raw.astype(int).swapaxes(0, 1)
    for layer in network.layers:
        weight, v, spikes = (layer.matrix / step).round().int().numpy(), 0, []
        for frame in signal:
            v = v + frame @ weight.T
            spikes.append(v >= parts if fires_on_ties else v > parts)
            v = v - parts * spikes[-1] if subtracts else v * ~spikes[-1]
        signal = np.array(spikes, int)
    return signal


@pytest.mark.parametrize("reset", ["zero", "soft"])
@pytest.mark.parametrize("fires_on_ties", [False, True])
@pytest.mark.parametrize(
    ("threshold", "step"), [(1, 0.25), (0.5, 0.125), (3, 1), (10, 1), (2.75, 0.25)]
)
def test_the_chip_and_the_adapted_floats_keep_every_tie(threshold, step, fires_on_ties, reset):
    network = on_a_grid(threshold, step, fires_on_ties, reset)
    raw = random_inputs(network, 60)
    wanted, other = (
        whole_number_spikes(network, raw, step, round(threshold / step), on_ties, reset == "soft")
        for on_ties in (fires_on_ties, not fires_on_ties)
    )
    assert (wanted != other).any()
    adapted = network
    for _ in range(2):  # a stored model may have been adapted before
        adapted, _ = adapt(adapted, Split(raw, None), LAVA, graded=True, keep_subtract=True)
        np.testing.assert_array_equal(simulate(adapted, raw).output, wanted)
    np.testing.assert_array_equal(simulate_chip(quantized(network, raw), raw).output, wanted)


def test_asking_for_finer_weights_leaves_exact_ones_exact():
    network = on_a_grid(3, 1, fires_on_ties=False)
    raw = random_inputs(network, 60)
    adapted, _ = adapt(network, Split(raw, None), LAVA, graded=True, keep_subtract=True)
    bench = replace(workbench(Split(raw, None)), care=Care.of("weights", 2))
    chip = first_rounding(adapted, bench, may_grow=True).chip
    np.testing.assert_array_equal(simulate_chip(chip, raw).output, simulate(network, raw).output)
    assert [len(layer.incoming) for layer in chip.layers] == [1, 1]


@pytest.mark.slow
def test_lava_keeps_them_too(tmp_path):
    network = on_a_grid(1, 0.25, fires_on_ties=True)
    raw = random_inputs(network, 4)
    chip = quantized(network, raw)
    assert [layer.threshold + 1 for layer in chip.layers] == [layer.scale for layer in chip.layers]
    assert_equal_in_lava(chip, raw, tmp_path)
