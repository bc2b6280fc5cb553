"""Numba, set up in one way for every kernel."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

_Kernel = TypeVar("_Kernel", bound=Callable[..., Any])


def compiled(kernel: _Kernel, **further: Any) -> _Kernel:
    options = {"nogil": True, "error_model": "numpy", **further}
    try:
        return cast(_Kernel, numba.njit(cache=True, **options)(kernel))
    except RuntimeError:  # no folder to keep the compiled code in
        return cast(_Kernel, numba.njit(**options)(kernel))
