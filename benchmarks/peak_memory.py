"""Run a command, and print its time and the peak memory of it and all of Lava's processes.

python benchmarks/peak_memory.py cqp-deploy run --data mnist
"""

import sys
import tempfile
import time
from contextlib import suppress

import psutil


def measured(command, folder=None, allowed=(0,)):
    """Its output, and its peak in bytes. Shared pages are counted once."""
    with tempfile.TemporaryFile("w+") as output:
        process, peak = psutil.Popen(command, stdout=output, cwd=folder), 0
        while process.poll() is None:
            with suppress(psutil.Error):
                family = [process, *process.children(recursive=True)]
                peak = max(peak, sum(member.memory_full_info().pss for member in family))
            time.sleep(0.25)
        output.seek(0)
        printed = output.read()
    if process.returncode not in allowed:
        sys.exit(f"{printed}\nThe command ended with exit code {process.returncode}.")
    return printed, peak


if __name__ == "__main__":
    start = time.perf_counter()
    printed, peak = measured(sys.argv[1:])
    print(f"{printed}\n{time.perf_counter() - start:.0f} s, at most {peak / 1e9:.2f} GB")
