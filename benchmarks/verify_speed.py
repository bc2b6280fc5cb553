"""`verify` against one graph with stock RingBuffer sinks on every layer, and its peak memory.

python benchmarks/verify_speed.py BUNDLE
"""

import argparse
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil

import cqp_deploy
from cqp_deploy.backends.bundle import open_bundle
from cqp_deploy.backends.lava.verify.environment import lava_python
from cqp_deploy.flow.sources import data_for
from cqp_deploy.importers.options import Options

STOCK_SAMPLES = 100


def stock_rate(bundle, samples):
    with tempfile.TemporaryDirectory() as work:
        np.save(Path(work) / "samples.npy", samples)
        program = Path(__file__).with_name("stock_sinks.py")
        command = [lava_python(), "-B", program, bundle, Path(work) / "samples.npy"]
        return float(subprocess.run(command, capture_output=True, check=True).stdout.split()[-1])


def peak_memory(bundle, samples):
    """Of the command and all of Lava's processes, with shared pages counted once."""
    command = [sys.executable, "-m", "cqp_deploy", "verify", bundle, "--samples", str(samples)]
    process, peak = psutil.Popen(command, stdout=subprocess.DEVNULL), 0
    while process.poll() is None:
        with suppress(psutil.Error):
            family = [process, *process.children(recursive=True)]
            peak = max(peak, sum(member.memory_full_info().pss for member in family))
        time.sleep(0.3)
    return peak


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("bundle", type=Path)
    bundle = open_bundle(parser.parse_args().bundle)
    data = data_for(bundle.chip, None, Options())
    stock = stock_rate(bundle.folder, data.test.inputs[:STOCK_SAMPLES])
    start = time.perf_counter()
    found = cqp_deploy.verify(bundle.folder, data=data)
    assert found.passed
    ours = found.samples / (time.perf_counter() - start)
    print(f"Samples a second: {ours:.0f} against {stock:.1f}, {ours / stock:.0f}×")
    few, many = (
        peak_memory(bundle.folder, count) for count in (found.samples // 10, found.samples)
    )
    print(f"Peak memory with ten times the samples: {many / few:.2f}× ({many / 2**20:.0f} MiB)")


if __name__ == "__main__":
    main()
