"""Runs in Lava's interpreter: build a group of a bundle's layers, feed it, and record every layer.

Usage: record.py JOB. The folder JOB holds job.json and the earlier groups' recordings, and receives
the results.
"""

import gc
import itertools
import json
import multiprocessing
import multiprocessing.connection
import os
import signal
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import nullcontext, suppress
from dataclasses import replace
from multiprocessing import shared_memory
from pathlib import Path
from typing import Any

import numpy as np
from cutting import connecting_only, miswired, take_over

_GEOMETRY = ("stride", "padding", "dilation")


def leave_with_parent() -> None:
    """The parent holds our standard input open, for as long as it lives and needs us."""
    os.read(0, 1)
    os.killpg(0, signal.SIGKILL)


def report_a_death(folder: Path) -> None:
    """Lava itself would wait for ever for a process that has gone."""
    processes: dict[Any, Any] = {
        process.sentinel: process for process in multiprocessing.active_children()
    }
    ended = processes[multiprocessing.connection.wait(list(processes))[0]]
    if failure := getattr(ended, "exception", None):
        print(failure[1])
    else:
        print("One of Lava's processes was killed. The system does that when memory runs out.")
    (folder / "failed").touch()


def input_rows(model: Any, job: dict[str, Any]) -> Iterator[Any]:
    """Round r gives copy c the sample r · copies + c. Zeros follow the last sample."""
    copies, shape = job["copies"], job["sample_shape"]
    with (Path(job["work"]) / "samples.bin").open("rb") as file:
        file.seek(job["first_byte"])
        for start in range(0, job["samples"], copies):
            count = min(copies, job["samples"] - start)
            raw = np.fromfile(file, job["dtype"], count * int(np.prod(shape))).reshape(
                count, *shape
            )
            messages = np.pad(model.messages(raw), ((0, 0), (0, copies - count), (0, 0)))
            yield from messages.reshape(model.period, -1)
    while True:
        yield np.zeros(copies * len(model.coding.kept), dtype=np.int32)


def written(rows: Iterator[Any], write: Callable[[Any], None]) -> Iterator[Any]:
    for row in rows:
        write(row)
        yield row


def save_synapses(layer: Any, index: int, folder: Path) -> None:
    """A file for each process, with what it holds after Lava's own clipping and truncation."""
    for number, connection in enumerate(layer.connections):
        key = getattr(connection, "key", connection.role)  # format 1 had one of each role
        process = connection.process
        np.savez(
            folder / f"synapses-{index}-{key}-{number}.npz",
            targets=connection.targets.astype(np.int32),
            sources=connection.sources.astype(np.int32),
            **(matrix_of(process) if hasattr(process, "weights") else kernel_of(process)),
        )


def matrix_of(process: Any) -> dict[str, Any]:
    import scipy.sparse
    from variables import read

    held = scipy.sparse.csr_matrix(read(process.weights))
    found = {"weights": held.data.astype(np.int16), "indices": held.indices, "starts": held.indptr}
    if hasattr(process, "delays") and held.nnz:
        ends = held.tocoo()
        found["delays"] = np.asarray(read(process.delays)[ends.row, ends.col], np.int32).ravel()
    return found | {"exponent": process.proc_params["weight_exp"]}


def kernel_of(process: Any) -> dict[str, Any]:
    """In PyTorch's order."""
    from variables import read

    return {name: read(getattr(process, name))[::-1].astype(int) for name in _GEOMETRY} | {
        "kernel": read(process.weight).transpose(0, 3, 2, 1)[:, :, ::-1, ::-1],
        "source_shape": process.s_in.shape[::-1],
        "groups": read(process.groups)[0],
    }


def state_read(model: Any) -> str | None:
    """A format 1 program reads a voltage only from a layer that does not fire."""
    return getattr(model, "state_read", None if model.layers[-1]["fires"] else "v")


def harnessed(model: Any, graph: Any, folder: Path, job: dict[str, Any]) -> tuple[Any, list[int]]:
    """The process that feeds and records the group, and the layers that were wired wrongly."""
    from recording_io import Harness, Tape
    from variables import watch

    group, start, counter = (
        range(*job["layers"]),
        job["first_step"],
        (folder / "steps").open("wb", 0),
    )
    harness, shape = Harness(lambda: counter.write(b".")), (job["copies"] * len(model.coding.kept),)
    if graph.input_ports:
        rows: Iterator[Any] = itertools.islice(input_rows(model, job), start, None)
        if not group.start:
            rows = written(rows, Tape(folder / "input.bin", shape, False).writer())
        graph.connect_input(harness.sending(shape, rows))
    is_whole = len(group) == len(graph.layers)
    wrong = (
        [] if is_whole else miswired(graph, dict(enumerate(job["sources"], group.start)), harness)
    )
    for index, layer in enumerate(graph.layers):
        graded = model.layers[index].get("graded", False)
        for number, population in enumerate(layer.populations):
            port, name = population.process.s_out, f"{index}-{number}.bin"
            tape = Tape(folder / f"{'values' if graded else 'spikes'}-{name}", port.shape, graded)
            if index in group:
                harness.record(port, tape.writer(start))
            elif port.out_connections:
                take_over(port, harness.sending(port.shape, tape.rows(start)))
            if index in group and layer is graph.layers[-1] and (variable := state_read(model)):
                voltages = Tape(folder / f"voltage-{name}", port.shape, True)
                watch(population.process, variable, voltages.writer(start))
    return harness, wrong


def record(folder: Path, job: dict[str, Any]) -> None:
    sys.path[:0] = [str(Path(job["work"]) / "bundle"), str(Path(__file__).parent / "processes")]
    import lava_graph
    from lava.magma.core.run_conditions import RunSteps
    from lava.magma.core.run_configs import Loihi2SimCfg
    from variables import move_in_bulk

    model, copies, group = lava_graph.load(), job["copies"], range(*job["layers"])
    is_format_1 = not hasattr(model, "run")
    is_stream = getattr(model, "is_stream", False)
    model = model.lasting(job["sample_shape"][0]) if is_stream else model
    with connecting_only(model, group) if len(group) < len(model.layers) else nullcontext():
        if job["unrolled"] and not is_format_1:
            graph = model.build(copies, unrolled=True, share_weights=True)
        else:
            graph = model.build(copies)
    harness, wrong = harnessed(model, graph, folder, job)
    config = Loihi2SimCfg(select_tag="fixed_pt")
    steps = model.run_steps(-(-job["samples"] // copies)) - job["steps_left_out"]
    move_in_bulk()
    gc.freeze()  # or each forked process would copy the memory that its collector walks
    harness.create_runtime(config, compile_config={"pypy_channel_size": job["channel_size"]})
    threading.Thread(target=report_a_death, args=(folder,), daemon=True).start()
    running = replace(graph, layers=graph.layers[group.start : group.stop])
    if is_format_1:
        harness.run(RunSteps(steps), config)
    else:
        model.run(running, harness, steps, config)
    if group.stop == len(graph.layers) and state_read(model) == "u":
        restore_voltages(model, graph, folder, copies)
    layers = []
    for index, layer in enumerate(running.layers, group.start):
        if not job["unrolled"]:
            save_synapses(layer, index, folder)
        np.savez(folder / f"neurons-{index}.npz", *(x.neurons.ravel() for x in layer.populations))
        layers.append(
            {
                # A stream's silent line had its one spike under way at the start.
                role: int(np.resize(line.data.init, model.period).sum() or is_stream)
                for role, line in layer.control_lines.items()
            }
        )
    result = {"control_spikes": layers, "miswired": wrong, "versions": versions()}
    (folder / f"result-{group.start}.json").write_text(json.dumps(result))


def restore_voltages(model: Any, graph: Any, folder: Path, copies: int) -> None:
    """Put in place of each recorded u the voltage that the bundle's own program makes of it."""
    for number, population in enumerate(graph.layers[-1].populations):
        neurons = np.tile(population.neurons.ravel(), copies)
        path = folder / f"voltage-{len(graph.layers) - 1}-{number}.bin"
        u = np.fromfile(path, np.int32).reshape(-1, len(neurons)).T
        model.voltage(u, neurons).T.astype(np.int32).tofile(path)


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
    threading.Thread(target=leave_with_parent, daemon=True).start()
    # Each of Lava's messages wakes a thread. Under this policy, that does not interrupt the sender.
    with suppress(AttributeError, OSError):
        os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))
    try:
        record(folder, job)
    except Exception:
        sys.excepthook(*sys.exc_info())
        outcome = "failed"
    else:
        outcome = "done"
    sys.stdout.flush()
    with suppress(OSError):  # the parent may be gone, and the folder with it
        (folder / outcome).touch()
    # Lava's own shutdown can hang, so the parent ends the whole process group. Until then, we stay.
    leave_with_parent()


if __name__ == "__main__":
    main()
