"""Take a spiking neural network to Loihi, and prove it spike for spike in Lava.

The functions mirror the commands. PyTorch is slow to load, so that waits for the first call.
"""

from cqp_deploy.api.making import export, optimize, prune, report, reproduce, run, sweep, train
from cqp_deploy.api.using import check, doctor, energy, evaluate, inspect, predict, profiles, verify
from cqp_deploy.support.errors import CheckError, CqpError, InputError, SetupError
from cqp_deploy.support.version import __version__ as __version__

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
