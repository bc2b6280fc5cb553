"""Runs in Lava's interpreter: build a bundle's graph, feed it, and record every layer.

Usage: record.py JOB. The folder JOB holds job.json and the samples, and receives the results.
"""

import json
import os
import shutil
import signal
import sys
import tempfile
import threading
from collections.abc import Iterator
from multiprocessing import shared_memory
from pathlib import Path
from typing import Any

import numpy as np


def leave_with_parent(job: dict[str, Any]) -> None:
    """The parent holds our standard input open. If it is killed, we clear up after ourselves."""
    os.read(0, 1)
    for block in Path("/dev/shm").glob(f"{job['memory_prefix']}*"):
        block.unlink(missing_ok=True)
    shutil.rmtree(job["work"], ignore_errors=True)
    os.killpg(0, signal.SIGKILL)


def input_rows(model: Any, job: dict[str, Any]) -> Iterator[Any]:
    """Round r gives copy c the sample r · copies + c. Zeros follow the last sample."""
    copies, shape = job["copies"], job["sample_shape"]
    with (Path(job["work"]) / "samples.bin").open("rb") as file:
        for start in range(0, job["samples"], copies):
            count = min(copies, job["samples"] - start)
            raw = np.fromfile(file, job["dtype"], count * int(np.prod(shape))).reshape(
                count, *shape
            )
            messages = np.pad(model.messages(raw), ((0, 0), (0, copies - count), (0, 0)))
            yield from messages.reshape(model.period, -1)
    while True:
        yield np.zeros(copies * len(model.coding.kept), dtype=np.int32)


def weights_in_lava(graph: Any) -> dict[str, Any]:
    """The weights that the running processes hold, after Lava's own clipping and truncation."""
    found: dict[str, Any] = {}
    for index, layer in enumerate(graph.layers):
        size = sum(len(population.neurons) for population in layer.populations)
        for connection in layer.connections:
            same_role = [other for other in layer.connections if other.role == connection.role]
            width = 1 + max(other.sources.max() for other in same_role)
            shape = (size, size if connection.role in ("recurrent", "reset") else width)
            matrix = found.setdefault(f"{index}.{connection.role}", np.zeros(shape))
            try:
                weights = connection.process.weights.get()
            except ValueError:  # Lava dropped sparse weights that its truncation made zero
                continue
            weights = weights.toarray() if hasattr(weights, "toarray") else weights
            scale = 2.0 ** connection.process.proc_params["weight_exp"]
            matrix[np.ix_(connection.targets, connection.sources)] = weights * scale
    return found


def record(folder: Path, job: dict[str, Any]) -> None:
    sys.path[:0] = [str(Path(job["work"]) / "bundle"), str(Path(__file__).parent / "processes")]
    import lava_graph
    from lava.magma.core.run_conditions import RunSteps
    from lava.magma.core.run_configs import Loihi2SimCfg
    from recording_io import Feed, SpikeRecorder, VoltageRecorder

    model, copies = lava_graph.load(), job["copies"]
    graph = model.build(copies)
    feed = Feed(copies * len(model.coding.kept), input_rows(model, job), folder / "input.bin")
    graph.connect_input(feed.s_out)
    for index, layer in enumerate(graph.layers):
        for number, population in enumerate(layer.populations):
            width = copies * len(population.neurons)
            spikes = SpikeRecorder(width, folder / f"spikes-{index}-{number}.bin")
            population.process.s_out.connect(spikes.s_in)
            if not model.layers[index]["fires"]:
                voltage = VoltageRecorder(width, folder / f"voltage-{index}-{number}.bin")
                voltage.state.connect_var(population.process.v)
    feed.run(
        RunSteps(model.run_steps(-(-job["samples"] // copies))), Loihi2SimCfg(select_tag="fixed_pt")
    )
    if copies == 1:
        np.savez(folder / "weights.npz", **weights_in_lava(graph))
    layers = [
        {
            "populations": [population.neurons.tolist() for population in layer.populations],
            "control_spikes": {
                role: int(line.data.init.sum()) for role, line in layer.control_lines.items()
            },
        }
        for layer in graph.layers
    ]
    (folder / "result.json").write_text(json.dumps({"layers": layers, "versions": versions()}))


def versions() -> dict[str, str]:
    from importlib.metadata import distributions

    return {
        name: found.version for name in ("lava-nc", "lava-dl") for found in distributions(name=name)
    }


def main() -> None:
    folder = Path(sys.argv[1])
    job = json.loads((folder / "job.json").read_text())
    # With names of our own, whatever Lava leaves in shared memory can be found and removed.
    setattr(shared_memory, "_SHM_NAME_PREFIX", f"/{job['memory_prefix']}")  # noqa: B010
    tempfile.tempdir = "."  # Lava's socket goes there, and a socket's path must be short
    threading.Thread(target=leave_with_parent, args=(job,), daemon=True).start()
    status = 0
    try:
        record(folder, job)
    except Exception:
        sys.excepthook(*sys.exc_info())
        status = 1
    # Lava's own shutdown can hang. The parent ends the whole process group instead.
    sys.stdout.flush()
    os._exit(status)


if __name__ == "__main__":
    main()
