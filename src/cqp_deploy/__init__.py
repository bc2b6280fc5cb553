"""Take a spiking neural network to Loihi, and prove it spike for spike in Lava.

The functions mirror the commands. Each is imported on first use, since PyTorch is slow to load.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from cqp_deploy.support.errors import CheckError, CqpError, InputError, SetupError
from cqp_deploy.support.version import __version__ as __version__

if TYPE_CHECKING:
    from cqp_deploy.api.answers import evaluate, predict
    from cqp_deploy.api.bundles import check, energy, export, verify
    from cqp_deploy.api.end_to_end import optimize, report, run
    from cqp_deploy.api.machine import doctor, profiles
    from cqp_deploy.api.models import inspect, prune, train
    from cqp_deploy.api.studies import reproduce, sweep


__all__ = [
    "CheckError",
    "CqpError",
    "InputError",
    "SetupError",
    "check",
    "doctor",
    "energy",
    "evaluate",
    "export",
    "inspect",
    "optimize",
    "predict",
    "profiles",
    "prune",
    "report",
    "reproduce",
    "run",
    "sweep",
    "train",
    "verify",
]

_HOMES = {
    "answers": ("evaluate", "predict"),
    "bundles": ("check", "energy", "export", "verify"),
    "end_to_end": ("optimize", "report", "run"),
    "machine": ("doctor", "profiles"),
    "models": ("inspect", "prune", "train"),
    "studies": ("reproduce", "sweep"),
}


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        for module, names in _HOMES.items():
            if name in names:
                return getattr(import_module(f"cqp_deploy.api.{module}"), name)
        raise AttributeError(f"module 'cqp_deploy' has no attribute '{name}'")
