"""How kernels are compiled and cached."""

from collections.abc import Callable
from typing import Any

import numba

# No fastmath: it would delete the checks for NaN. Kernels never allocate, so no runtime either.
_OPTIONS = {"error_model": "numpy", "_nrt": False}


def routine(function: Callable[..., Any]) -> Any:
    """Compile a function that only kernels call."""
    return numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, forceinline=True, **_OPTIONS)(
        function
    )


def cached(decorator: Callable[..., Any], function: Callable[..., Any], *signature: Any) -> Any:
    """Apply a Numba decorator with a disk cache, or without one if no directory is writable."""
    try:
        return decorator(*signature, cache=True, error_model="numpy")(function)
    except (RuntimeError, OSError):
        return decorator(*signature, error_model="numpy")(function)
