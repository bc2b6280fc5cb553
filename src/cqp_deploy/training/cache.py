"""Results on disk under a hash of their inputs, so that a killed job resumes and none is stale."""

import hashlib
import json
from collections.abc import Callable
from dataclasses import asdict, is_dataclass
from pathlib import Path
from typing import Any

import numpy as np

from cqp_deploy.data.dataset import Dataset
from cqp_deploy.ir.network import Network
from cqp_deploy.ir.storage import load_network, network_bytes, save_network
from cqp_deploy.support.errors import InputError
from cqp_deploy.support.files import write_atomically
from cqp_deploy.support.progress import log
from cqp_deploy.support.record import Record
from cqp_deploy.support.version import __version__


class ResultCache:
    """Holds networks, and dicts that JSON can hold."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._data_keys: dict[Dataset, str] = {}

    def key(self, function: Callable[..., Any], data: Dataset, arguments: tuple[Any, ...]) -> str:
        if data not in self._data_keys:
            self._data_keys[data] = digest(data)
        return digest(function.__name__, self._data_keys[data], arguments)

    def load(self, key: str) -> Any:
        try:
            if (path := self._folder / f"{key}.safetensors").exists():
                return load_network(path)
            if (path := self._folder / f"{key}.json").exists():
                return json.loads(path.read_bytes())
        except (InputError, ValueError):
            log.warning("%s is damaged, so it is computed again.", path)
        return None

    def save(self, key: str, result: Any) -> None:
        if isinstance(result, Network):
            save_network(result, self._folder / f"{key}.safetensors")
        else:
            write_atomically(self._folder / f"{key}.json", json.dumps(result))


def digest(*values: Any) -> str:
    """A hash of everything that a result depends on."""

    def plain(value: Any) -> Any:
        if isinstance(value, Network):
            return hashlib.sha256(network_bytes(value)).hexdigest()
        if isinstance(value, Dataset):
            splits = (value.train, value.validation, value.test)
            return [
                value.sample_shape,
                value.full_scale,
                *([s.inputs, s.labels, s.class_weights] for s in splits),
            ]
        if isinstance(value, np.ndarray):
            content = hashlib.sha256(np.ascontiguousarray(value).data).hexdigest()
            return [content, value.shape, value.dtype.str]
        if isinstance(value, Record):
            return value.model_dump(mode="json")
        if is_dataclass(value) and not isinstance(value, type):
            return asdict(value)
        raise TypeError(f"cannot hash {type(value)}")

    text = json.dumps([__version__, *values], default=plain, sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()[:32]
