"""Time and peak memory of `check`, `export` and `verify` on networks of the size that papers use.

python benchmarks/large_networks.py WORK networks.py [--networks vgg9 ...] [--stages check ...]

networks.py defines vgg9, spike_add_resnet18, gestures and spoken_words; resnet18 is torchvision's.
The others are in tenfold_networks.py, and show what ten times the weights cost.
Weights and samples are random. Each stage is a command of its own, and its children count too.
"""

import argparse
import json
import runpy
import sys
import time
from pathlib import Path

import numpy as np
import snntorch
import torch
from peak_memory import measured

# The shape of a sample, the steps if it is static, and the share of its inputs that are spikes.
NETWORKS = {
    "vgg9": ((3, 32, 32), 4, None),
    "spike_add_resnet18": ((3, 32, 32), 4, None),
    "gestures": ((16, 2, 128, 128), None, 0.05),
    "spoken_words": ((250, 700), None, 0.05),
    "resnet18": ((3, 64, 64), 1, None),
    "conv_small": ((3, 32, 32), 4, None),
    "conv_large": ((3, 32, 32), 4, None),
    "dense_small": ((50, 700), None, 0.05),
    "dense_large": ((50, 700), None, 0.05),
}
TENFOLD = Path(__file__).with_name("tenfold_networks.py").resolve()
STAGES = ("check", "export", "verify")
CHIPS = 64


def prepare(folder, name, module, count):
    """Write samples, and weights whose batch norms make every layer fire on them."""
    shape, steps, rate = NETWORKS[name]
    torch.manual_seed(0)
    samples = torch.stack(
        [torch.rand(shape) < rate if rate else torch.rand(shape) for _ in range(count)]
    )
    network = runpy.run_path(module)[name]().train()
    for part in network.modules():
        if hasattr(part, "momentum"):
            part.momentum = None  # the plain mean of all batches
    few = samples[: 4 if rate else 32].float()
    with torch.no_grad():
        for frame in [few] * steps if steps else few.unbind(dim=1):
            network(frame)
    snntorch.Leaky.reset_hidden()
    torch.save(network.state_dict(), folder / "weights.pt")
    np.save(folder / "x.npy", samples.numpy())


def command(stage, name, module):
    steps = NETWORKS[name][1]
    model = ["weights.pt", "--module", f"{module}:{name}", "--chips", str(CHIPS)]
    model += ["--steps", str(steps)] if steps else []
    arguments = {
        "check": model,
        "export": [*model, "--out", "bundle", "--force"],
        "verify": ["bundle", "--samples", "2"],
    }
    return [
        sys.executable,
        "-m",
        "cqp_deploy",
        stage,
        *arguments[stage],
        "--data",
        "x.npy",
        "--json",
    ]


def outcome(stage, result):
    if stage == "verify":
        return f"{result['mismatches']:,} of {result['values_compared']:,} values differ"
    fit = result.get("fit", result)
    said = f"{fit['cores']:,} cores" if fit["fits"] else "does not fit"
    if stage == "export":
        said += f"; {result['fidelity']['agreement']:.0%} of decisions kept"
    return said


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("work", type=Path)
    parser.add_argument("module", type=Path)
    parser.add_argument("--networks", nargs="+", choices=NETWORKS, default=list(NETWORKS))
    parser.add_argument("--stages", nargs="+", choices=STAGES, default=STAGES)
    parser.add_argument("--samples", type=int, default=100, help="in each data file")
    given = parser.parse_args()
    print("| Network | Stage | Seconds | Peak memory, GB | Result |")
    print("| --- " * 5 + "|")
    for name in given.networks:
        folder, module = given.work.resolve() / f"{name}-{given.samples}", given.module.resolve()
        folder.mkdir(parents=True, exist_ok=True)
        if name == "resnet18":
            (module := folder / "network.py").write_text(
                "from torchvision.models import resnet18\n"
            )
        elif name.endswith(("_small", "_large")):
            module = TENFOLD
        if not (folder / "x.npy").exists():
            prepare(folder, name, str(module), given.samples)
        for stage in given.stages:
            start = time.perf_counter()
            # Exit code 1 is a verdict: random weights give answers that any rounding may change.
            printed, peak = measured(command(stage, name, module), folder, allowed=(0, 1))
            seconds = time.perf_counter() - start
            (folder / f"{stage}.json").write_text(printed)
            result = outcome(stage, json.loads(printed))
            cells = name, stage, f"{seconds:.0f}", f"{peak / 1e9:.2f}", result
            print("|", " | ".join(map(str, cells)), "|", flush=True)


if __name__ == "__main__":
    main()
