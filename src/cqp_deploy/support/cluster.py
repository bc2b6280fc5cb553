"""Reach a Dask cluster, and turn its failures into errors with a remedy."""

import time
from collections.abc import Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import closing, contextmanager
from typing import Any

from cqp_deploy.support.errors import InputError, SetupError

_CONNECT_SECONDS, _SECONDS_BETWEEN_REPORTS = 20, 1


def connect(address: str) -> Any:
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


@contextmanager
def explaining_failures(address: str | None, comfort: str = "") -> Iterator[None]:
    from distributed import KilledWorker

    try:
        yield
    except (KilledWorker, CancelledError, OSError, TimeoutError, ImportError) as error:
        raise SetupError(
            f"The Dask cluster at {address} failed: {error or type(error).__name__}.",
            "Check that its workers are up and have cqp-deploy installed, then run the same "
            f"command again{comfort}.",
        ) from error


@contextmanager
def connected(address: str) -> Iterator[Any]:
    with closing(connect(address)) as client, explaining_failures(address):
        yield client


def threads(client: Any) -> int:
    """How many jobs the workers can run at once."""
    return sum(client.nthreads().values())


def everywhere(client: Any, value: object) -> Any:
    """Every worker gets a copy, so that it outlives any one of them."""
    return client.scatter([value], broadcast=True, hash=False)[0]


def listen(client: Any) -> tuple[str, dict[int, float]]:
    """A topic for `report`, and the latest amount from each job, which is kept up to date."""
    topic, latest = f"cqp-{client.id}", dict[int, float]()
    client.subscribe_topic(topic, lambda event: latest.update([event[1]]))
    return topic, latest


def report(topic: str, job: int, amounts: Iterable[float]) -> None:
    """Pass on a job's progress, from its worker.

    Dask cannot stop a job whose command has been stopped or killed, so this does.
    """
    from distributed import get_worker

    worker, due, amount = get_worker(), 0.0, 0.0
    task = worker.state.tasks[worker.get_current_task()]
    for amount in amounts:
        if task.state == "cancelled":
            raise CancelledError
        if time.monotonic() > due:
            due = time.monotonic() + _SECONDS_BETWEEN_REPORTS
            worker.log_event(topic, (job, amount))
    worker.log_event(topic, (job, amount))
