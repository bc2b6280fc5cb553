import numpy as np
import pytest
import torch
from graphs import RandomGraph
from helpers import quantized

from cqp_deploy.hardware.fit.check import check_fit
from cqp_deploy.hardware.fit.placement import place
from cqp_deploy.hardware.loading import load_target
from cqp_deploy.ir.connections import Connection, Node
from cqp_deploy.ir.geometry import Window
from cqp_deploy.ir.neurons.lif import Lif
from cqp_deploy.ir.patterns import Conv
from cqp_deploy.ir.topology import Topology

# Channels, kernel, stride, and the cores that Intel's compiler printed (lava-dl, yolo_kp/run.ipynb).
YOLO_KP = [
    *((16, 3, 2, 224), (32, 3, 2, 112), (64, 3, 2, 56), (128, 3, 2, 28), (256, 3, 1, 56)),
    *((256, 3, 2, 16), (512, 3, 1, 32), (256, 1, 1, 14), (512, 3, 1, 32), (48, 1, 1, 4)),
]


def convolutions(shape, layers):
    nodes = []
    for index, (channels, kernel, stride, *_) in enumerate(layers):
        window = Window((kernel, kernel), (stride, stride), (kernel // 2, kernel // 2))
        pattern = Conv(shape, channels, window)
        shape = pattern.target_shape
        weight = torch.full(pattern.weight_shape, 18, dtype=torch.int32)  # five bits
        nodes.append(
            Node(
                f"conv{index}",
                shape,
                (Connection(index - 1, weight, pattern),),
                Lif.of(pattern.targets),
            )
        )
    return Topology(tuple(nodes), graded_input=True)


def test_yolo_kp_takes_the_cores_that_intels_compiler_gave_it():
    fit = check_fit(place(convolutions((3, 448, 448), YOLO_KP), load_target("loihi2", chips=8)))
    assert [layer.cores for layer in fit.layers] == [cores for *_, cores in YOLO_KP]
    assert fit.fits


@pytest.mark.parametrize(("width", "warned"), [(255, False), (256, True)])
def test_an_input_of_256_columns_gets_a_warning(width, warned, loihi2):
    fit = check_fit(place(convolutions((1, 4, width), [(2, 3, 2), (2, 3, 1)]), loihi2))
    assert [note[:13] for note in fit.notes if "drop spikes" in note] == ["Layer 'conv0'"] * warned
    assert [note.kind for note in fit.notes] == ["wide_convolution"] * warned


@pytest.mark.parametrize("seed", range(12))
def test_every_neuron_and_synapse_of_a_graph_is_on_one_core(seed, tmp_path):
    small = 'extends = "loihi2"\nchips = 8\n[core]\nneurons = 20\nsynapse_words = 400'
    (tmp_path / "small.toml").write_text(small)
    made = RandomGraph(seed)
    placement = place(
        Topology.of(quantized(made.network, made.raw)), load_target(tmp_path / "small.toml")
    )
    assert placement.cores > len(placement.layers)
    assert all(
        v.resource == "synapse_words" and v.layer.startswith("fc")
        for v in check_fit(placement).violations
    )
    for placed in placement.layers:
        neurons = [tile.neurons(placed.node.shape) for tile in placed.tiles]
        assert np.array_equal(np.sort(np.concatenate(neurons)), np.arange(placed.node.size))
        for connection, stored in placed.stored.items():
            if placed.storage(connection) != "Dense":
                synapses = connection.pattern.synapses(connection.weight)
                expected = np.stack([synapses[core].getnnz(axis=0) for core in neurons], axis=1)
                assert np.array_equal(stored.toarray(), expected)
