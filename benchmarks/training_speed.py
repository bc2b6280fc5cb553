"""Training and inference against the usual snnTorch loop: same network, batch, threads and noise.

python benchmarks/training_speed.py --data PATH/mnist
"""

import argparse
import statistics
import time
from dataclasses import replace
from unittest.mock import patch

import snntorch as snn
import torch
from torch import nn

from cqp_deploy.backends.lava.backend import Lava
from cqp_deploy.flow.sources import open_untrained
from cqp_deploy.importers.options import Options
from cqp_deploy.passes.adapt import adapt
from cqp_deploy.passes.quantize.rounding import rounded
from cqp_deploy.simulation.scoring import outputs_of
from cqp_deploy.training.loop import train_weights
from cqp_deploy.training.new_network import dense_schedule
from cqp_deploy.training.schedule import Schedule, TrainingSettings

BATCH, INFERENCE_BATCH = 128, 256


class Usual(nn.Module):
    """As snnTorch's tutorials write it."""

    def __init__(self, sizes, steps, dropout, noise):
        super().__init__()
        self.steps, self.noise, self.dropout = steps, noise, nn.Dropout(dropout)
        self.linears = nn.ModuleList(map(nn.Linear, sizes, sizes[1:]))
        self.neurons = nn.ModuleList(snn.Leaky(beta=0.9) for _ in self.linears)

    def forward(self, x):
        membranes, output = [neuron.reset_mem() for neuron in self.neurons], []
        for _ in range(self.steps):
            signal = x + self.noise * torch.randn_like(x) if self.noise else x
            for index, (linear, neuron) in enumerate(zip(self.linears, self.neurons, strict=True)):
                signal, membranes[index] = neuron(
                    linear(self.dropout(signal) if index else signal), membranes[index]
                )
            output.append(signal)
        return torch.stack(output).sum(dim=0)


def usual_epoch(module, images, labels, batch_size=BATCH):
    optimiser = torch.optim.Adam(module.parameters(), lr=1e-3, weight_decay=1e-4)
    for batch in torch.randperm(len(images)).split(batch_size):
        optimiser.zero_grad()
        nn.functional.cross_entropy(module(images[batch]), labels[batch]).backward()
        optimiser.step()


def bare_products(network, batches, noisy):
    """Only the matrix products of our forward and backward pass."""
    work = []
    for index, layer in enumerate(network.layers):
        rows = BATCH * (network.steps if index or noisy else 1)
        work.append((index, torch.rand(rows, layer.matrix.shape[1]), layer.matrix))
    for _ in range(batches):
        for index, signal, weight in work:
            current = signal @ weight.T
            torch.mm(current.T, signal)
            if index:
                torch.mm(current, weight)


def under_autograd(network, split, schedule):
    with patch("cqp_deploy.training.learner.is_dense_chain", return_value=False):
        train_weights(network, split, schedule, TrainingSettings())


def seconds(jobs, repeats):
    """The median for each job. They take turns, so that a drift in the machine's speed hits all."""
    taken = [[] for _ in jobs]
    for _ in range(repeats):
        for times, job in zip(taken, jobs, strict=True):
            start = time.perf_counter()
            job()
            times.append(time.perf_counter() - start)
    return [statistics.median(times) for times in taken]


def compare_training(network, split, noise, repeats):
    schedule = replace(dense_schedule(network, epochs=1), input_noise=noise)
    module = Usual(network.sizes, network.steps, schedule.dropout, noise)
    images, labels = (
        torch.from_numpy(network.coding.scale(split.inputs)),
        torch.from_numpy(split.labels),
    )
    jobs = [
        lambda: usual_epoch(module, images, labels),
        lambda: train_weights(network, split, schedule, TrainingSettings()),
        lambda: bare_products(network, len(split) // BATCH, noisy=noise > 0),
        lambda: under_autograd(network, split, schedule),
    ]
    theirs, ours, bare, plain = seconds(jobs, repeats)
    print(f"| Training, noise {noise} | {theirs / ours:.1f}× | {ours / bare:.1f}× |")
    print(f"| The same without the fused chain | {theirs / plain:.1f}× | {plain / bare:.1f}× |")


def compare_inference(network, data, repeats):
    adapted, _ = adapt(network, data.train, Lava(), graded=True, keep_subtract=False)
    chip = rounded(adapted, data.train, Lava())
    module = Usual(network.sizes, network.steps, dropout=0.0, noise=0.0).eval()
    images = torch.from_numpy(network.coding.scale(data.test.inputs))
    with torch.no_grad():
        jobs = [
            lambda: list(map(module, images.split(INFERENCE_BATCH))),
            lambda: outputs_of(chip, data.test),
        ]
        theirs, ours = seconds(jobs, 2 * repeats + 1)
    print(
        f"| Inference, {chip.period} steps: our integers, its floats | {theirs / ours:.1f}× | – |"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", required=True)
    parser.add_argument("--samples", type=int, help="in an epoch; by default all")
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    network, data = open_untrained(arguments.data, Options(), "paper")
    split = data.train.select(slice(arguments.samples))
    network = train_weights(
        network, split, Schedule(1, input_dropout=0.2), TrainingSettings()
    )  # compiles the kernels
    print(f"{torch.get_num_threads()} threads\n")
    print("| Task | Our speed ÷ snnTorch's | Our time ÷ the bare products' |\n| --- | --- | --- |")
    for noise in (0.0, 0.05):
        compare_training(network, split, noise, arguments.repeats)
    compare_inference(replace(network, steps=8), data, arguments.repeats)


if __name__ == "__main__":
    main()
