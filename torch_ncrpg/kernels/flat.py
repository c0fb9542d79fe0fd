"""The step on Euclidean entries, with or without an l1 penalty."""

import functools
import math
from typing import Any

import numba
import numpy as np

from .compiler import cached
from .memory import pointer, task_at
from .rule import blend, blend_factors, soft, step_sizes
from .simd import LANES, if_equal, larger, load, root, splat, store


@functools.cache
def step_for(dtype: str) -> Any:
    """Compile, or load from the cache, the C function. It is called as the sphere's is."""
    real = getattr(np, dtype)

    def step(
        address: int, low: int, high: int, _rank: int, _size: int, _barrier: int, _scratch: int
    ) -> int:
        task, like = task_at(address), real(0)
        x, grad = pointer(task.x, like), pointer(task.grad, like)
        first, second = pointer(task.first, like), pointer(task.second, like)
        has_first, has_second, size = task.first != 0, task.second != 0, task.outer
        vectors = (size + LANES - 1) // LANES

        move, threshold, unbias = step_sizes(task)
        moves, thresholds, unbiases = splat(move, x), splat(threshold, x), splat(unbias, x)
        zero, one, frozen = splat(0.0, x), splat(1.0, x), task.frozen != 0
        decay, kept = splat(task.decay, x), splat(1.0 - task.shrink, x)
        beta2, take2 = splat(task.beta2, x), splat(1.0 - task.beta2, x)
        floor, eps = splat(task.floor, x), splat(task.eps, x)
        barrier = splat(math.inf if task.nonnegative else 0.0, x)
        factors = blend_factors(task, x)

        for vector in range(int(low / size * vectors), int(high / size * vectors)):
            i = vector * LANES
            n = size - i
            entry = load(x, i, n)
            g = load(grad, i, n) + decay * entry
            if frozen:
                g = if_equal(entry, zero, zero, g)
            direction, rate = g, one
            if has_first:
                direction = blend(factors, entry, load(first, i, n), g, zero)
                store(first, i, n, direction)
            if has_second:
                v = beta2 * load(second, i, n) + take2 * g * g
                store(second, i, n, v)
                rate = one / (larger(root(v * unbiases), floor) + eps)
            t = thresholds * rate
            store(x, i, n, soft(kept * entry - moves * rate * direction, zero - t - barrier, t))
        return 1

    return cached(numba.cfunc, step, numba.int32(*[numba.int64] * 7), name=f"flat_{dtype}")
