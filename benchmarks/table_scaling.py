"""Time and memory to read a CSV file and cut its splits, for ten times the rows.

python benchmarks/table_scaling.py
"""

import multiprocessing
import resource
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil

from cqp_deploy.data.loading import load_dataset

# Columns, the larger file's rows, and how a value is written.
SHAPES = {
    "pixels": (784, 15_000, "%d"),
    "decimals": (40, 100_000, "%.5f"),
    "narrow": (4, 1_000_000, "%.2f"),
}


def write(path, columns, rows, form):
    stream = np.random.default_rng(0)
    values = stream.random((rows, columns))
    values = 255 * values * (stream.random(values.shape) < 0.2) if form == "%d" else 10 * values
    header = ",".join([*(f"x{number}" for number in range(columns)), "label"])
    np.savetxt(
        path, np.c_[values, np.arange(rows) % 3], [form] * columns + ["%d"], ",", header=header
    )


def cost(path):
    """Seconds, and the peak memory beyond what the imports took. Linux counts the peak in KiB."""
    before, start = psutil.Process().memory_info().rss, time.perf_counter()
    load_dataset(path)
    return time.perf_counter() - start, 1024 * resource.getrusage(
        resource.RUSAGE_SELF
    ).ru_maxrss - before


def main():
    print(
        "| Table (columns) | Size | Time for ten times the rows | Memory ÷ size |\n| --- | --- | --- | --- |"
    )
    forking = multiprocessing.get_context("fork")
    with tempfile.TemporaryDirectory() as folder, forking.Pool(1, maxtasksperchild=1) as fresh:
        path = Path(folder) / "table.csv"
        for name, (columns, rows, form) in SHAPES.items():
            costs = []
            for count in (rows // 10, rows):
                fresh.apply(write, (path, columns, count, form))
                costs.append(fresh.apply(cost, (path,)))
            (few, _), (many, peak), size = *costs, path.stat().st_size
            print(
                f"| {name} ({columns}) | {size / 1e6:.0f} MB | {many / few:.1f}× | {peak / size:.1f}× |"
            )


if __name__ == "__main__":
    main()
