"""Keep what has been trained when a command fails or is interrupted."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from cqp_deploy.ir.network import Network
from cqp_deploy.ir.storage import is_our_file, save_network
from cqp_deploy.support.errors import CqpError
from cqp_deploy.support.files import free_name
from cqp_deploy.support.progress import log
from cqp_deploy.training.loop import Interrupted

RESCUED = "unfinished.safetensors"


@contextmanager
def rescuing(network: Network, folder: Path) -> Iterator[None]:
    """`network` is what the block starts from. If that is untrained, its training so far is kept."""
    try:
        yield
    except BaseException as error:
        is_new = not network.history.trained and not network.history.imported_from
        kept = error.network if is_new and isinstance(error, Interrupted) else network
        path = folder / RESCUED
        if kept.history.trained:
            path = free_name(path) if path.exists() and not is_our_file(path) else path
            with suppress(CqpError, MemoryError):
                save_network(kept, path)
                log.warning("The network so far is kept in %s", path)
        raise
