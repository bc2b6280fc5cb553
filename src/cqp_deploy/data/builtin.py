"""The data sets that have a name."""

import socket
import sys
import tempfile
from collections.abc import Callable
from contextlib import redirect_stdout
from functools import partial
from pathlib import Path

import numpy as np

from cqp_deploy.data.arrays import read_idx_folder
from cqp_deploy.data.contents import Contents, Samples
from cqp_deploy.support.errors import SetupError
from cqp_deploy.support.files import cache_folder
from cqp_deploy.support.progress import log

_DOWNLOAD_PATIENCE_SECONDS = 30


class DownloadError(SetupError):
    """A data set could not be fetched."""


def _digits() -> Contents:
    from sklearn.datasets import load_digits
    from sklearn.model_selection import train_test_split

    digits = load_digits()
    train, test, train_labels, test_labels = train_test_split(
        digits.images, digits.target, test_size=0.2, stratify=digits.target, random_state=0
    )
    splits = {"train": Samples(train, train_labels), "test": Samples(test, test_labels)}
    return Contents(splits, full_scale=16.0, timed=False, test_is_ours=True)


def _synthetic() -> Contents:
    """The paper's controlled benchmark.

    It gives no cluster count. One a class is what gives the logistic accuracy that it reports.
    """
    from sklearn.datasets import make_classification

    inputs, labels = make_classification(
        n_samples=12_000,
        n_features=784,
        n_informative=100,
        n_redundant=200,
        n_classes=10,
        n_clusters_per_class=1,
        class_sep=2.0,
        random_state=0,
    )
    parts = {"train": slice(10_000), "test": slice(10_000, None)}
    train = inputs[parts["train"]]
    inputs = np.clip((inputs - train.min(axis=0)) / np.ptp(train, axis=0), 0, 1)
    return Contents({name: Samples(inputs[part], labels[part]) for name, part in parts.items()})


def _downloaded(name: str, torchvision_name: str) -> Contents:
    folder = cache_folder() / "data" / name
    if folder.exists():
        return read_idx_folder(folder)
    log.info("Downloading %s to %s", torchvision_name, folder)
    previous_timeout = socket.getdefaulttimeout()
    socket.setdefaulttimeout(_DOWNLOAD_PATIENCE_SECONDS)
    try:
        from torchvision import datasets

        folder.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder.parent) as work, redirect_stdout(sys.stderr):
            fetched = getattr(datasets, torchvision_name)(work, download=True)
            if not folder.exists():  # another run may have got there first
                Path(fetched.raw_folder).rename(folder)
    except (OSError, RuntimeError, ImportError) as error:
        reason = " ".join(str(error).split())
        raise DownloadError(
            f"{torchvision_name} could not be downloaded ({reason}).",
            "Check the network, or pass a folder with its four IDX files as --data.",
        ) from error
    finally:
        socket.setdefaulttimeout(previous_timeout)
    return read_idx_folder(folder)


BUILT_IN: dict[str, Callable[[], Contents]] = {
    "digits": _digits,
    "synthetic": _synthetic,
    "mnist": partial(_downloaded, "mnist", "MNIST"),
    "fashion-mnist": partial(_downloaded, "fashion-mnist", "FashionMNIST"),
}
