"""Time and peak memory of each command, when a convolutional network's image has 10 times the pixels.

python benchmarks/image_scaling.py
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
from peak_memory import measured

SIDES, SAMPLES, HIDDEN = (34, 110), 400, "4c3,p2,8c3,p2,8c3,p2"
COMMANDS = {
    "train": ["train", "--data", "images.npz", "--hidden", HIDDEN, "--epochs", "2"],
    "check": ["check"],
    "export": ["export", "--data", "inputs.npy"],
    "verify": ["verify"],
    "energy": ["energy"],
}
# Loading PyTorch is left out, since it would hide the growth.
TIMED = """
import sys, time
from cqp_deploy.cli.app import app
from cqp_deploy.flow import pipeline
import psutil
resident, start = psutil.Process().memory_full_info().pss, time.perf_counter()
exit_code = app(sys.argv[1:], standalone_mode=False)
print(resident, time.perf_counter() - start)
sys.exit(exit_code)
"""


def costs(side):
    """Seconds and bytes for each command, beyond those of loading the program."""
    stream, found = np.random.default_rng(0), {}
    images = stream.random((SAMPLES, side, side), dtype=np.float32)
    with tempfile.TemporaryDirectory() as work:
        labels = np.arange(SAMPLES) % 10
        np.savez(Path(work) / "images.npz", x=images * (images > 0.8), y=labels)
        np.save(Path(work) / "inputs.npy", (images * (images > 0.8))[:200])
        for name, words in COMMANDS.items():
            output, peak = measured([sys.executable, "-c", TIMED, *words], work)
            resident, seconds = map(float, output.split()[-2:])
            found[name] = seconds, peak - resident
    return found


def main():
    small, large = map(costs, SIDES)
    print(f"{(SIDES[1] / SIDES[0]) ** 2:.1f} times the pixels\n")
    print("| Command | Time | Memory |\n| --- | --- | --- |")
    for name in COMMANDS:
        time, memory = (
            after / before for after, before in zip(large[name], small[name], strict=True)
        )
        print(f"| `{name}` | {time:.1f}× | {memory:.1f}× |")


if __name__ == "__main__":
    main()
