"""Every public result of Intel's compiler for a flat layer, beside ours, as the table in docs/fitting.md.

The weights are made up from each layer's published shape and weight bits. Where the bits are not
known, they are taken as 8.
"""

import torch

from cqp_deploy.hardware.fit.placement import place_layer
from cqp_deploy.hardware.fit.resources import StoredSynapses
from cqp_deploy.hardware.loading import load_target
from cqp_deploy.ir.connections import INPUT, Connection, Node
from cqp_deploy.ir.geometry import Tile
from cqp_deploy.ir.neurons.lif import Lif
from cqp_deploy.ir.patterns import Dense

NEW, OLD = "loihi2", "loihi2-older"
# Source, profile, inputs, neurons, bits, synapses an axon if Sparse; then Intel's cores, and its words
# for an axon with so many targets.
RESULTS = [
    ("lava-dl MNIST", NEW, 784, 128, 8, None, 3, 16, 50),
    ("lava-dl MNIST", NEW, 128, 64, 8, None, 1, 21, 64),
    ("lava-dl MNIST", NEW, 64, 10, 8, None, 1, 4, 10),
    ("lava-dl PilotNet", OLD, 2560, 100, 3, None, 12, 24, 100),
    ("lava-dl PilotNet", OLD, 2560, 100, 4, None, 12, 26, 100),
    ("lava-dl PilotNet", OLD, 100, 50, 4, None, 1, 13, 50),
    ("lava-dl PilotNet", OLD, 100, 50, 6, None, 1, 15, 50),
    ("lava-dl PilotNet", OLD, 50, 10, 5, None, 1, 3, 10),
    ("lava-dl PilotNet", OLD, 10, 1, 8, None, 1, None, 1),
    ("lava-dl Oxford", OLD, 200, 256, 8, None, 3, 81, 256),
    ("lava-dl Oxford", OLD, 256, 200, 8, None, 2, 63, 200),
    ("zmeidd/loihi_2_EMSTDP", NEW, 200, 100, 8, None, 1, 32, 100),
    ("lava-dl S4D", NEW, 128, 128, 8, None, 1, 41, 128),
    ("lava-dl S4D", NEW, 4096, 256, 2, 1, 1, 1, 256),
    ("lava-dl S4D", NEW, 256, 4096, 2, 16, 3, 2, 4096),
]


def layer(inputs: int, neurons: int, bits: int, fan_out: int | None) -> Node:
    weight = torch.full((neurons, inputs), 2 ** (9 - bits), dtype=torch.int32)
    if fan_out:
        first = torch.arange(inputs) * neurons // inputs
        offset = torch.arange(neurons)[:, None] - first
        weight *= (offset >= 0) & (offset < fan_out)
    return Node(
        "layer",
        (neurons,),
        (Connection(INPUT, weight, Dense((inputs,), (neurons,))),),
        Lif.of(neurons),
    )


def beside(theirs: int | None, ours: int) -> str:
    return f"{theirs or '–'}, {ours if theirs in (None, ours) else f'**{ours}**'}"


def main() -> None:
    print(
        "| Source | Layer | Bits | Profile | Cores: Intel's, ours | Words an axon: Intel's, ours |"
    )
    print("| --- | --- | --- | --- | --- | --- |")
    for source, profile, inputs, neurons, bits, fan_out, cores, words, targets in RESULTS:
        target, node, sparse = (
            load_target(profile),
            layer(inputs, neurons, bits, fan_out),
            bool(fan_out),
        )
        stored = StoredSynapses.of(node.incoming[0], sparse)
        cells = (
            source,
            f"{inputs} → {neurons}{', `Sparse`' * sparse}",
            bits,
            f"`{profile}`",
            beside(cores, place_layer(node, target, sparse=sparse).cores),
            beside(words, stored.memory(Tile(range(targets)), target.synapses)[2]),
        )
        print("|", " | ".join(map(str, cells)), "|")


if __name__ == "__main__":
    main()
