"""Time and peak memory of placement, as the network grows.

python benchmarks/placement_scaling.py
"""

import time
import tracemalloc

import torch

from cqp_deploy.hardware.fit.check import check_fit
from cqp_deploy.hardware.fit.placement import place
from cqp_deploy.hardware.loading import load_target
from cqp_deploy.ir.connections import Connection, Node
from cqp_deploy.ir.neurons.lif import Lif
from cqp_deploy.ir.patterns import Dense
from cqp_deploy.ir.topology import Topology

LAYERS, DENSITY = 4, 0.5


def network(synapses):
    width = round((synapses / LAYERS / DENSITY) ** 0.5)
    generator = torch.Generator().manual_seed(0)
    layers = []
    for index in range(LAYERS):
        weight = (torch.rand(width, width, generator=generator) < DENSITY).float()
        connection = Connection(index - 1, weight, Dense((width,), (width,)))
        layers.append(Node(f"fc{index}", (width,), (connection,), Lif.of(width)))
    return Topology(tuple(layers), False)


def main():
    target, first = load_target("loihi2", chips=64), None
    print(
        "| Synapses | Cores | Seconds | Time ÷ first row's | Memory ÷ first row's |\n|"
        + " --- |" * 5
    )
    for synapses in (2_500_000, 5_000_000, 10_000_000, 20_000_000):
        topology, start = network(synapses), time.perf_counter()
        fit = check_fit(place(topology, target))
        seconds = time.perf_counter() - start
        tracemalloc.start()
        place(topology, target)
        memory = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        first = first or (seconds, memory)
        print(
            f"| {synapses:,} | {fit.cores} | {seconds:.2f} "
            f"| {seconds / first[0]:.1f} | {memory / first[1]:.1f} |"
        )


if __name__ == "__main__":
    main()
