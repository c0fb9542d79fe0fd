"""How kernels are compiled and cached."""

import functools
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba

# No fastmath: it would delete the checks for NaN. Kernels never allocate, so no runtime either.
_OPTIONS = {"error_model": "numpy", "_nrt": False}


def routine(function: Callable[..., Any]) -> Any:
    """Compile a function that only kernels call."""
    return numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, forceinline=True, **_OPTIONS)(
        function
    )


@functools.cache
def _fingerprint() -> int:
    """Numba watches only a function's own file, and would serve stale code after other edits."""
    return zlib.crc32(b"".join(map(Path.read_bytes, sorted(Path(__file__).parent.glob("*.py")))))


def cached(
    decorator: Callable[..., Any], function: Callable[..., Any], signature: Any, *, name: str
) -> Any:
    """Apply a Numba decorator with a disk cache, or without one if no directory is writable."""
    function.__qualname__ = f"{name}_{_fingerprint()}"  # names the cache file
    try:
        return decorator(signature, cache=True, error_model="numpy")(function)
    except (RuntimeError, OSError):
        return decorator(signature, error_model="numpy")(function)
