"""From a name, a path or a Python object to a data set."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

from cqp_deploy.data.builtin import BUILT_IN
from cqp_deploy.data.contents import Contents, Hints
from cqp_deploy.data.dataset import Dataset
from cqp_deploy.data.files import read_path
from cqp_deploy.data.objects import read_object
from cqp_deploy.data.samples import assemble
from cqp_deploy.support.errors import InputError

_NO_HINTS = Hints()


def load_dataset(data: Any, hints: Hints = _NO_HINTS) -> Dataset:
    return DataSource(data).dataset(hints)


def source_name(data: Any) -> str | None:
    """What loads the same data again, from any folder. Data in Python has no such name."""
    if not isinstance(data, str | os.PathLike):
        return None
    if data in BUILT_IN:
        return str(data)
    return os.path.abspath(Path(data).expanduser())  # noqa: PTH100 (keeps the user's links)


class DataSource:
    """A convolutional module needs the samples' shape before it can say how they are to be read."""

    def __init__(self, data: Any) -> None:
        self._data = data
        self._last: tuple[Hints, Contents] | None = None

    @property
    def is_stored(self) -> bool:
        return isinstance(self._data, str | os.PathLike)

    def sample_shape(self, hints: Hints) -> tuple[int, ...]:
        """With its time axis, if it has one."""
        if isinstance(self._data, Dataset):
            return self._data.sample_shape
        return next(iter(self._contents(hints).splits.values())).inputs.shape[1:]

    def dataset(self, hints: Hints) -> Dataset:
        if isinstance(self._data, Dataset):
            return self._data
        return assemble(self._contents(hints), source_name(self._data), hints)

    def _contents(self, hints: Hints) -> Contents:
        if self._last:
            before, contents = self._last
            # A loader may give its samples only once. Files, and events, are read as the hints say.
            is_fixed = not (self.is_stored or contents.binning)
            if (
                is_fixed
                or replace(hints, time_last=before.time_last, purpose=before.purpose) == before
            ):
                return contents
        self._last = hints, _read(self._data, hints)
        return self._last[1]


def _read(data: Any, hints: Hints) -> Contents:
    name = source_name(data)
    if name is None:
        return read_object(data, hints)
    if name in BUILT_IN:
        return BUILT_IN[name]()
    if not os.path.exists(name):  # noqa: PTH110 (no error for a name that is too long)
        raise InputError(
            f"The data '{data}' is neither a known name nor a path that exists.",
            f"Pass --data with a path, or one of {', '.join(BUILT_IN)}.",
        )
    try:
        return read_path(Path(name), hints)
    except OSError as error:
        raise InputError(
            f"{error.filename or name} cannot be read: {error.strerror or error}.",
            "Check the path and its permissions.",
        ) from error
