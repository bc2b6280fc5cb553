"""`verify` against the deployed graph with stock RingBuffer sinks, and its peak memory.

python benchmarks/verify_speed.py BUNDLE
"""

import argparse
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from peak_memory import measured

import cqp_deploy
from cqp_deploy.backends.bundle import open_bundle
from cqp_deploy.backends.lava.verify.environment import lava_python
from cqp_deploy.flow.sources import data_for
from cqp_deploy.importers.options import Options
from cqp_deploy.ir.graph import has_kernels

STOCK_SAMPLES, STOCK_CONV_SAMPLES = 100, 10


def stock_rate(bundle, samples, layers):
    with tempfile.TemporaryDirectory() as work:
        np.save(Path(work) / "samples.npy", samples)
        program = Path(__file__).with_name("stock_sinks.py")
        command = [lava_python(), "-B", program, bundle, Path(work) / "samples.npy", layers]
        return float(subprocess.run(command, capture_output=True, check=True).stdout.split()[-1])


def peak_memory(bundle, samples):
    command = [sys.executable, "-m", "cqp_deploy", "verify", bundle, "--samples", str(samples)]
    return measured(command)[1]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("bundle", type=Path)
    bundle = open_bundle(parser.parse_args().bundle)
    data = data_for(bundle.chip, None, Options())
    first = data.test.inputs[
        : STOCK_CONV_SAMPLES if has_kernels(bundle.chip.layers) else STOCK_SAMPLES
    ]
    stock = {layers: stock_rate(bundle.folder, first, layers) for layers in ("every", "last")}
    start = time.perf_counter()
    found = cqp_deploy.verify(bundle.folder, data=data)
    assert found.passed
    ours = found.samples / (time.perf_counter() - start)
    for layers, rate in stock.items():
        print(
            f"Samples a second, sinks on {layers} layer: {ours:.0f} and {rate:.2f}, {ours / rate:.1f}×"
        )
    few, many = (
        peak_memory(bundle.folder, count) for count in (found.samples // 10, found.samples)
    )
    print(f"Peak memory with ten times the samples: {many / few:.2f}× ({many / 2**20:.0f} MiB)")


if __name__ == "__main__":
    main()
