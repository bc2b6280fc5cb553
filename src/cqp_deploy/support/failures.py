"""A failure that no reader foresaw becomes an error that says where it arose, and how to report it."""

from collections.abc import Iterator
from contextlib import contextmanager

from cqp_deploy.support.errors import CqpError, InputError
from cqp_deploy.support.machine import is_out_of_memory


@contextmanager
def explaining_failures(doing: str) -> Iterator[None]:
    """`doing` is what the block does, as in "importing weights.pt"."""
    try:
        yield
    except Exception as error:
        if isinstance(error, CqpError) or is_out_of_memory(error):
            raise
        raise InputError(
            f"cqp-deploy failed while {doing}: {type(error).__name__}: {error}.",
            "That is a fault of cqp-deploy. Please report it with this message and the input.",
        ) from error
