"""Networks that were trained in other frameworks, before and after `run` with no flag but the data.

Usage: python benchmarks/fidelity.py MNIST_FOLDER [WORD...]. With words, only rows that have one.
"""

import sys
import tempfile
from pathlib import Path

import torch
import zoo
from torch.nn.functional import adaptive_avg_pool2d

import cqp_deploy
from cqp_deploy.data.loading import load_dataset

TRAINING, TEST, SIDE = 10_000, 5_000, 14
UPDATES = 3_000  # enough to converge, or the tuning in `run` would hide what the import loses


def main(mnist: str, *words: str) -> None:
    data = load_dataset(mnist)
    x, xt = (
        adaptive_avg_pool2d(
            torch.tensor(split.inputs[:count] / 255).float().view(-1, 1, 28, 28), SIDE
        )
        for split, count in ((data.train, TRAINING), (data.test, TEST))
    )
    y, yt = torch.tensor(data.train.labels[:TRAINING]), torch.tensor(data.test.labels[:TEST])
    rows = [
        *((f"{name}, dense", build, False) for name, build in zoo.LIVE.items()),
        *((f"{name}, convolutional", build, True) for name, build in zoo.LIVE.items()),
        ("ReLU, convolutional", zoo.relu_net, True),
        *((f"{name}, NIR", build, False) for name, build in zoo.NIR_WRITERS.items()),
    ]
    print("| Network | Original | In Lava | Mismatches |\n| --- | ---: | ---: | ---: |")
    for title, build, conv in rows:
        if words and not any(word in title for word in words):
            continue
        torch.manual_seed(0)
        entry = build(SIDE, conv)
        given = {"train": (entry.inputs(x), y), "test": (entry.inputs(xt), yt)}
        original = entry.trained(*given["train"], UPDATES, annealed=True).accuracy(*given["test"])
        with tempfile.TemporaryDirectory() as folder:
            model = entry.module
            if title.endswith("NIR"):
                entry.write_nir(model := Path(folder) / "model.nir")
            found = cqp_deploy.run(model, data=given, out=folder).verify
        print(
            f"| {title} | {original:.2%} | {found.accuracy:.2%} | {found.mismatches} |", flush=True
        )


if __name__ == "__main__":
    main(*sys.argv[1:])
