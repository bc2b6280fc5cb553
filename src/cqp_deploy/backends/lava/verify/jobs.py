"""Run a verification's jobs and compare what they record: here, or on the workers of a cluster."""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from cqp_deploy.backends.lava.verify import sizing
from cqp_deploy.backends.lava.verify.compare import Comparison, compare
from cqp_deploy.backends.lava.verify.environment import lava_python
from cqp_deploy.backends.lava.verify.estimates import CHANNEL_SIZE
from cqp_deploy.backends.lava.verify.lava_run import Array, LavaRun
from cqp_deploy.backends.lava.verify.runner import (
    Task,
    Workplace,
    out_of_time,
    run_chains,
    workplace,
)
from cqp_deploy.backends.lava.verify.sizing import Job
from cqp_deploy.backends.lava.verify.synapses import FanOut, compare_synapses
from cqp_deploy.ir.chip import ChipNetwork
from cqp_deploy.support import cluster
from cqp_deploy.support.progress import track_share

_POLL_SECONDS = 0.1


@dataclass(frozen=True)
class Outcome:
    """Only the deployed graph's weights are read back. Layers are those of the wired network."""

    comparison: Comparison
    versions: dict[str, str]
    miswired: list[int]
    control_spikes: list[dict[str, int]]
    weights_differing: int
    fan_out: FanOut


@dataclass(frozen=True, eq=False)
class Work:
    """`inputs` begin with the sample `first`. Without `python`, each machine finds its own Lava."""

    chip: ChipNetwork
    netx: bool
    python: Path | None
    seconds_allowed: float
    inputs: Array
    first: int = 0

    def of(self, samples: range) -> Array:
        return self.inputs[samples.start - self.first : samples.stop - self.first]


def run_here(
    work: Work,
    jobs: Sequence[Job],
    place: Workplace,
    show: Callable[[Iterator[float]], None] | None = None,
) -> list[Outcome]:
    """The bundle must be staged in `place`. `show` takes the seconds done, in place of a bar."""
    python = lava_python(work.python, work.netx)
    deadline = time.monotonic() + work.seconds_allowed
    work.inputs.tofile(place.folder / "samples.bin")
    chains = [_tasks(work, job, place.folder) for job in jobs]
    show = show or partial(track_share, description="Lava", total=sum(job.seconds for job in jobs))
    with closing(run_chains(python, chains, place, sizing.at_once(jobs), deadline)) as done:
        show(done)
    wired = work.chip.wired
    runs = [
        LavaRun(tasks[0].folder, job.copies or 1, job.samples, wired)
        for job, tasks in zip(jobs, chains, strict=True)
    ]
    return [
        Outcome(
            comparison,
            run.versions,
            run.miswired,
            run.control_spikes,
            *((0, []) if job.copies else compare_synapses(wired, run)),
        )
        for job, run, comparison in zip(jobs, runs, compare(work.chip, work.of, runs), strict=True)
    ]


def run_on_cluster(work: Work, jobs: Sequence[Job], staged: Path, client: Any) -> list[Outcome]:
    """The workers share no folder with us. Each gets the files, and sends back only its findings."""
    deadline = time.monotonic() + work.seconds_allowed
    files = {path.name: path.read_bytes() for path in staged.iterdir()}
    shared = cluster.everywhere(client, _Shipment(files, work))
    topic, reported = cluster.listen(client)
    futures = [
        client.submit(_on_worker, shared, job, topic, number, pure=False)
        for number, job in enumerate(jobs)
    ]

    def seconds_done() -> Iterator[float]:
        while len(outcomes := [future for future in futures if _has_succeeded(future)]) < len(jobs):
            if time.monotonic() > deadline:
                raise out_of_time(f"The cluster finished {len(outcomes)} of {len(jobs)} jobs.")
            yield sum(reported.copy().values())
            time.sleep(_POLL_SECONDS)

    track_share(seconds_done(), "Lava, on the cluster", sum(job.seconds for job in jobs))
    return [future.result() for future in futures]


def _has_succeeded(future: Any) -> bool:
    """A failure is raised at once, so that the other jobs need not finish."""
    if future.done() and future.status != "finished":
        future.result()
    return bool(future.done())


@dataclass(frozen=True, eq=False)
class _Shipment:
    files: dict[str, bytes]
    work: Work


def _on_worker(shipment: _Shipment, job: Job, topic: str, number: int) -> Outcome:
    with workplace() as place:
        (place.folder / "bundle").mkdir()
        for name, content in shipment.files.items():
            (place.folder / "bundle" / name).write_bytes(content)
        work = replace(shipment.work, inputs=shipment.work.of(job.samples), first=job.samples.start)
        return run_here(work, [job], place, partial(cluster.report, topic, number))[0]


def _tasks(work: Work, job: Job, root: Path) -> list[Task]:
    chip, width = work.chip.wired, job.copies or 1
    folder = root / (f"bulk-{job.samples.start}" if job.copies else "single")
    steps = -(-len(job.samples) // width) * chip.period + chip.depths[-1]
    settings = {
        "work": str(root),
        "copies": width,
        "unrolled": job.copies is not None,
        "channel_size": CHANNEL_SIZE,
        "samples": len(job.samples),
        "first_byte": (job.samples.start - work.first) * work.inputs[0].nbytes,
        "sample_shape": work.inputs.shape[1:],
        "dtype": work.inputs.dtype.str,
    }
    return [
        Task(
            folder,
            group,
            settings
            | {
                "layers": [group.layers.start, group.layers.stop],
                "sources": [[c.source for c in chip.layers[n].incoming] for n in group.layers],
                "first_step": group.steps.start,
                "steps_left_out": steps - len(group.steps),
            },
        )
        for group in job.groups
    ]
