"""Run independent jobs, here or on a Dask cluster, and keep each result under a hash of its inputs."""

import hashlib
import json
import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict, dataclass, is_dataclass
from multiprocessing.pool import ThreadPool
from pathlib import Path
from typing import Any

import numpy as np
import torch

from cqp_deploy.data.dataset import Dataset
from cqp_deploy.errors import InputError, SetupError
from cqp_deploy.files import write_atomically
from cqp_deploy.model.network import Network
from cqp_deploy.model.storage import load_network, network_bytes, save_network
from cqp_deploy.progress import log, track
from cqp_deploy.record import Record
from cqp_deploy.version import __version__

_CONNECT_SECONDS = 20


@dataclass(frozen=True, eq=False)
class Job:
    """`function(data, *arguments)` gives a Network, or a dict that JSON can hold."""

    function: Callable[..., Any]
    data: Dataset
    arguments: tuple[Any, ...]


def fingerprint(*values: Any) -> str:
    """A hash of everything that a result depends on."""

    def plain(value: Any) -> Any:
        if isinstance(value, Network):
            return hashlib.sha256(network_bytes(value)).hexdigest()
        if isinstance(value, Dataset):
            splits = (value.train, value.validation, value.test)
            return [value.sample_shape, value.full_scale, *([s.inputs, s.labels] for s in splits)]
        if isinstance(value, np.ndarray):
            content = hashlib.sha256(np.ascontiguousarray(value).data).hexdigest()
            return [content, value.shape, value.dtype.str]
        if isinstance(value, Record):
            return value.model_dump(mode="json")
        if is_dataclass(value) and not isinstance(value, type):
            return asdict(value)
        raise TypeError(f"cannot fingerprint {type(value)}")

    text = json.dumps([__version__, *values], default=plain, sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()[:32]


class Runner:
    """Use in a `with` block. Each job runs on one thread, so its result is the same anywhere."""

    def __init__(self, cache: Path, jobs: int | None = None, scheduler: str | None = None) -> None:
        if jobs is not None and jobs < 1:
            raise InputError(f"--jobs is {jobs}.", "Use 1 or more.")
        self.computed = self.reused = 0
        self._cache, self._scheduler = cache, scheduler
        self._threads = jobs or min(8, os.cpu_count() or 1)
        self._client: Any = None
        self._data_keys: dict[Dataset, str] = {}
        self._on_cluster: dict[Dataset, Any] = {}

    def __enter__(self) -> "Runner":
        if self._scheduler:
            self._client = _connect(self._scheduler)
        return self

    def __exit__(self, *_: object) -> None:
        if self._client:
            self._on_cluster.clear()
            self._client.close()

    def run(self, jobs: Sequence[Job], description: str) -> list[Any]:
        keys = [self._key(job) for job in jobs]
        results = {key: found for key in keys if (found := self._load(key)) is not None}
        pending = {key: job for key, job in zip(keys, jobs, strict=True) if key not in results}
        self.reused += len(results)
        finished = self._on_workers(pending) if self._client else self._locally(pending)
        for key, result in track(finished, description, len(pending)):
            if isinstance(result, Network):
                save_network(result, self._cache / f"{key}.safetensors")
            else:
                write_atomically(self._cache / f"{key}.json", json.dumps(result))
            results[key] = result
            self.computed += 1
        return [results[key] for key in keys]

    def _key(self, job: Job) -> str:
        if job.data not in self._data_keys:
            self._data_keys[job.data] = fingerprint(job.data)
        return fingerprint(job.function.__name__, self._data_keys[job.data], job.arguments)

    def _load(self, key: str) -> Any:
        try:
            if (path := self._cache / f"{key}.safetensors").exists():
                return load_network(path)
            if (path := self._cache / f"{key}.json").exists():
                return json.loads(path.read_bytes())
        except (InputError, ValueError):
            log.warning("%s is damaged, so it is computed again.", path)
        return None

    def _locally(self, pending: dict[str, Job]) -> Iterator[tuple[str, Any]]:
        """Threads suffice: PyTorch and the kernels release the interpreter while they work."""

        def work(key: str) -> tuple[str, Any]:
            job = pending[key]
            return key, _on_one_thread(job.function, job.data, *job.arguments)

        threads = torch.get_num_threads()
        try:
            with ThreadPool(self._threads) as pool:
                yield from pool.imap_unordered(work, pending)
        finally:
            torch.set_num_threads(threads)

    def _on_workers(self, pending: dict[str, Job]) -> Iterator[tuple[str, Any]]:
        from distributed import as_completed

        keys = {}
        try:
            for key, job in pending.items():
                if job.data not in self._on_cluster:
                    # Every worker gets a copy, so the data outlives any one of them.
                    (sent,) = self._client.scatter([job.data], broadcast=True, hash=False)
                    self._on_cluster[job.data] = sent
                arguments = (job.function, self._on_cluster[job.data], *job.arguments)
                keys[self._client.submit(_on_one_thread, *arguments, pure=False)] = key
            for future in as_completed(keys):
                yield keys[future], future.result()
        except _cluster_errors() as error:
            raise SetupError(
                f"The Dask cluster at {self._scheduler} failed: {error or type(error).__name__}.",
                "Check that its workers are up and have cqp-deploy installed, then run the same "
                "command again: finished cells are kept.",
            ) from error


def _on_one_thread(function: Callable[..., Any], *arguments: Any) -> Any:
    torch.set_num_threads(1)
    return function(*arguments)


def _cluster_errors() -> tuple[type[BaseException], ...]:
    from concurrent.futures import CancelledError

    from distributed import KilledWorker

    return KilledWorker, CancelledError, OSError, TimeoutError, ImportError


def _connect(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError as error:
        raise SetupError(
            "--scheduler needs Dask, which is not installed.", "Install the extra `dask`."
        ) from error
    try:
        return Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except ValueError as error:
        raise InputError(f"'{address}' is no Dask address.", "Use tcp://HOST:PORT.") from error
    except OSError as error:
        raise SetupError(
            f"No Dask scheduler answers at {address}.", "Start one with `dask scheduler`."
        ) from error
