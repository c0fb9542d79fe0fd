"""The L-BFGS recursion on inner products alone, so that the long vectors can stay on any device."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np


def _coefficients(gram: Any, newest: int, count: int, out: Any) -> float:
    """Express `H r` in the rows `s_0.., y_0.., r`, whose inner products are `gram`.

    Pairs without positive curvature are passed over. Returns the initial scaling, or 0 if no
    pair is left.
    """
    last = len(gram) - 1
    size = last // 2
    alphas, scaling = np.zeros(size), 0.0
    for row in range(last):
        out[row] = 0.0
    out[last] = 1.0
    for turn in range(2 * count):
        backward = turn < count
        s = (newest - (turn if backward else 2 * count - 1 - turn)) % size
        y = size + s
        if turn == count:
            for row in range(last + 1):
                out[row] *= scaling
        if not gram[s, y] > 1e-6 * np.sqrt(gram[s, s]) * np.sqrt(gram[y, y]):
            continue
        product = 0.0
        for row in range(last + 1):
            product += gram[s if backward else y, row] * out[row]
        if backward:
            scaling = scaling or gram[s, y] / gram[y, y]
            alphas[s] = product / gram[s, y]
            out[y] -= alphas[s]
        else:
            out[s] += alphas[s] - product / gram[s, y]
    return scaling


@functools.cache
def two_loop(*, compiled: bool) -> Callable[..., float]:
    if not compiled:
        return _coefficients
    import numba

    from .compiler import cached

    return cached(numba.njit, _coefficients, "f8(f8[:, ::1], i8, i8, f8[::1])")
