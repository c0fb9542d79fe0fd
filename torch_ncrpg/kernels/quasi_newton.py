"""The L-BFGS recursion on the free entries. `solver/memory.py` has it in torch."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np


def _direction(moves: Any, drops: Any, order: Any, free: Any, out: Any) -> Any:
    """Turn the residual in `out` into the move. `order` lists the pairs, newest first.

    Returns the length of the move, and `s.s`, `s.y` and `y.y` of the newest pair.
    """
    size, zero = len(out), out.dtype.type(0)
    for i in range(size):
        out[i] *= free[i]
    curvatures, alphas = np.zeros(len(order)), np.zeros(len(order))
    scaling, newest = 0.0, (0.0, 0.0, 0.0)
    for k in range(len(order)):
        s, y = moves[order[k]], drops[order[k]]
        ss = sy = yy = product = zero
        for i in range(size):
            a, b = s[i] * free[i], y[i] * free[i]
            ss, sy, yy, product = ss + a * a, sy + a * b, yy + b * b, product + a * out[i]
        if k == 0:
            newest = np.float64(ss), np.float64(sy), np.float64(yy)
        if sy > 1e-6 * math.sqrt(ss) * math.sqrt(yy):
            curvatures[k], alphas[k], scaling = sy, product / sy, scaling or sy / yy
            factor = product / sy
            for i in range(size):
                out[i] -= factor * y[i] * free[i]
    for i in range(size):
        out[i] *= scaling or 1.0
    for k in range(len(order) - 1, -1, -1):
        if curvatures[k]:
            s, y, product = moves[order[k]], drops[order[k]], zero
            for i in range(size):
                product += y[i] * out[i]
            factor = out.dtype.type(alphas[k] - product / curvatures[k])
            for i in range(size):
                out[i] += factor * s[i] * free[i]
    product = zero
    for i in range(size):
        product += out[i] * out[i]
    return math.sqrt(product), newest


@functools.cache
def direction_kernel(dtype: str) -> Callable[..., Any]:
    import numba

    from .compiler import cached

    real = getattr(numba, dtype)
    signature = real[:, ::1], real[:, ::1], numba.int64[::1], real[::1], real[::1]
    decorator = functools.partial(numba.njit, fastmath={"reassoc", "contract"}, nogil=True)
    return cached(decorator, _direction, signature, name="direction")
