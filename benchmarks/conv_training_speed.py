"""Training a convolutional network against snnTorch's loop: same network, batch and threads.

python benchmarks/conv_training_speed.py --data PATH/mnist
"""

import argparse

import snntorch as snn
import torch
from torch import nn
from torch.nn.functional import avg_pool2d
from training_speed import seconds, usual_epoch

from cqp_deploy.flow.sources import open_untrained
from cqp_deploy.importers.options import Options
from cqp_deploy.training.loop import train_weights
from cqp_deploy.training.schedule import Schedule, TrainingSettings

HIDDEN, BATCH = "12c5,p2,32c5,p2", 64


class Usual(nn.Module):
    """As snnTorch's tutorial on convolutions writes it."""

    def __init__(self, steps):
        super().__init__()
        self.steps = steps
        self.conv1, self.conv2, self.fc = (
            nn.Conv2d(1, 12, 5),
            nn.Conv2d(12, 32, 5),
            nn.Linear(512, 10),
        )
        self.neurons = nn.ModuleList(snn.Leaky(beta=0.9, reset_mechanism="zero") for _ in range(3))

    def forward(self, x):
        first, second, last = self.neurons
        (v1, v2, v3), output = (neuron.reset_mem() for neuron in self.neurons), []
        for _ in range(self.steps):
            spikes, v1 = first(self.conv1(x), v1)
            spikes, v2 = second(self.conv2(avg_pool2d(spikes, 2)), v2)
            spikes, v3 = last(self.fc(avg_pool2d(spikes, 2).flatten(1)), v3)
            output.append(spikes)
        return torch.stack(output).sum(dim=0)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", required=True)
    parser.add_argument("--samples", type=int, default=2560, help="in an epoch")
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    network, data = open_untrained(arguments.data, Options(), "tuned", HIDDEN)
    split, module = data.train.select(slice(arguments.samples)), Usual(network.steps)
    images = torch.from_numpy(network.coding.scale(split.inputs)).view(-1, 1, 28, 28)
    schedule = Schedule(1, batch_size=BATCH, min_batches=1, dropout=0.0, whole_epochs=True)
    jobs = [
        lambda: usual_epoch(module, images, torch.from_numpy(split.labels), BATCH),
        lambda: train_weights(network, split, schedule, TrainingSettings()),
    ]
    seconds(jobs, 1)  # compiles the kernels
    theirs, ours = seconds(jobs, arguments.repeats)
    print(f"On {torch.get_num_threads()} threads, our speed ÷ snnTorch's: {theirs / ours:.1f}×")


if __name__ == "__main__":
    main()
