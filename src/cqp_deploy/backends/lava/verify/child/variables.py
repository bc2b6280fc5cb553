"""Read and write the variables of running Lava processes whole, through a file.

Lava moves a variable one value a message. Its own commands still ask the process for it, but the
messages now carry no values. Nothing here takes part in what a process computes.
"""

import pickle
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from lava.magma.core.model.py.model import AbstractPyProcessModel, PyLoihiProcessModel
from lava.magma.runtime.mgmt_token_enums import MGMT_RESPONSE, enum_to_np
from lava.magma.runtime.runtime import Runtime

_PARCEL = Path("variable.pickle")
_WATCHER = "watcher"
_stock_set, _stock_advance = Runtime.set_var, PyLoihiProcessModel.advance_to_time_step


def move_in_bulk() -> None:
    """Call this before Lava starts its processes. Then use `read` in place of `Var.get`."""
    AbstractPyProcessModel._get_var, AbstractPyProcessModel._set_var = _hand_out, _take_in
    Runtime.set_var = _set
    PyLoihiProcessModel.advance_to_time_step = _advance


def read(variable: Any) -> Any:
    variable.process.runtime.get_var(variable.id)
    return _unpacked()


def watch(process: Any, name: str, write: Callable[[Any], None]) -> None:
    """Write a variable after each step. A RefPort would add a phase to the step of every process."""
    process.proc_params[_WATCHER] = lambda model: write(getattr(model, name))


def _advance(model: Any, step: int) -> None:
    _stock_advance(model, step)
    if watcher := model.proc_params.get(_WATCHER):
        watcher(model)


def _hand_out(model: Any) -> None:
    _pack(_asked_for(model))
    model.process_to_service.send(enum_to_np(0))


def _set(runtime: Any, variable: int, value: Any, _: Any = None) -> None:
    _pack(value)
    _stock_set(runtime, variable, np.empty(0))


def _take_in(model: Any) -> None:
    variable = _asked_for(model)
    model.service_to_process.recv()  # the number of values
    variable[...] = _unpacked()
    model.process_to_service.send(MGMT_RESPONSE.SET_COMPLETE)
    model.on_var_update()


def _asked_for(model: Any) -> Any:
    return getattr(model, model.var_id_to_var_map[int(model.service_to_process.recv()[0])])


def _pack(value: Any) -> None:
    with _PARCEL.open("wb") as file:
        pickle.dump(value, file, pickle.HIGHEST_PROTOCOL)


def _unpacked() -> Any:
    with _PARCEL.open("rb") as file:
        value = pickle.load(file)
    _PARCEL.unlink()
    return value
