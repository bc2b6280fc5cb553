"""Run independent jobs, here or on a Dask cluster. A finished one is never run again."""

import os
from collections.abc import Callable, Iterator, Sequence
from multiprocessing.pool import ThreadPool
from pathlib import Path
from typing import Any

import torch

from cqp_deploy.data.dataset import Dataset
from cqp_deploy.support import cluster
from cqp_deploy.support.errors import InputError
from cqp_deploy.support.progress import track
from cqp_deploy.training.cache import ResultCache

_Job = Callable[..., Any]
_Arguments = tuple[Any, ...]
_Finished = Iterator[tuple[str, Any]]  # each result, with its key in the cache


class Runner:
    """Use in a `with` block. Each job runs on one thread, so its result is the same anywhere."""

    def __init__(self, cache: Path, jobs: int | None = None, scheduler: str | None = None) -> None:
        if jobs is not None and jobs < 1:
            raise InputError(f"--jobs is {jobs}.", "Use 1 or more.")
        self.computed = self.reused = 0
        self._store, self._scheduler = ResultCache(cache), scheduler
        self._threads = jobs or min(8, os.cpu_count() or 1)
        self._client: Any = None
        self._on_cluster: dict[Dataset, Any] = {}

    def __enter__(self) -> "Runner":
        if self._scheduler:
            self._client = cluster.connect(self._scheduler)
        return self

    def __exit__(self, *_: object) -> None:
        if self._client:
            self._on_cluster.clear()
            self._client.close()

    def run(
        self, job: _Job, data: Dataset, cases: Sequence[_Arguments], description: str
    ) -> list[Any]:
        """`job(data, *case)` gives a Network, or a dict that JSON can hold."""
        keys = [self._store.key(job, data, case) for case in cases]
        results = {key: found for key in keys if (found := self._store.load(key)) is not None}
        pending = {key: case for key, case in zip(keys, cases, strict=True) if key not in results}
        self.reused += len(results)
        finished = (self._on_workers if self._client else self._locally)(job, data, pending)
        for key, result in track(finished, description, len(pending)):
            self._store.save(key, result)
            results[key] = result
            self.computed += 1
        return [results[key] for key in keys]

    def _locally(self, job: _Job, data: Dataset, pending: dict[str, _Arguments]) -> _Finished:
        """Threads suffice: PyTorch and the kernels release the interpreter while they work."""

        def work(key: str) -> tuple[str, Any]:
            return key, _on_one_thread(job, data, *pending[key])

        threads = torch.get_num_threads()
        try:
            with ThreadPool(self._threads) as pool:
                yield from pool.imap_unordered(work, pending)
        finally:
            torch.set_num_threads(threads)

    def _on_workers(self, job: _Job, data: Dataset, pending: dict[str, _Arguments]) -> _Finished:
        from distributed import as_completed

        keys = {}
        with cluster.explaining_failures(self._scheduler, ": finished cells are kept"):
            if pending and data not in self._on_cluster:
                self._on_cluster[data] = cluster.everywhere(self._client, data)
            for key, case in pending.items():
                arguments = (job, self._on_cluster[data], *case)
                keys[self._client.submit(_on_one_thread, *arguments, pure=False)] = key
            for future in as_completed(keys, loop=self._client.loop):
                yield keys[future], future.result()


def _on_one_thread(job: _Job, *arguments: Any) -> Any:
    torch.set_num_threads(1)
    return job(*arguments)
