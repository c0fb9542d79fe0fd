"""The plain step on many long rows, with its three passes overlapped.

One loop takes the inner products of the next row, moves and shrinks this one, and normalises the
one before. Memory is then read at an even pace, while the arithmetic goes on. It serves steps so
short that the threshold is known.
"""

import functools
import math
from typing import Any

import numba
import numpy as np

from .aim import aim
from .compiler import cached
from .memory import pointer, task_at
from .rule import soft, step_sizes
from .simd import LANES, load, prefetch, splat, store, total
from .sphere import normaliser
from .tiles import room_at

_AHEAD = 1536  # entries
_TINY = 1e-9  # a cosine below this is zero to float32


def suits_stream(dtype: str, layout: tuple[int, int, int]) -> bool:
    """The sweeps are as fast on few or short rows, and in float64, which runs out of registers."""
    rows, length, inner = layout
    return dtype == "float32" and inner == 1 and rows >= 32 and length >= 256


@functools.cache
def row_stream() -> Any:
    """Compile, or load from the cache, the C function. It returns 0 if a row was off its sphere."""

    def stream(address: int, first: int, last: int, scratch: int) -> int:
        task, like = task_at(address), np.float32(0)
        x, grad, length = pointer(task.x, like), pointer(task.grad, like), task.length
        room = sums, (cosines, sines, _), _, _, _, _ = room_at(scratch, 0, like)
        sizes, on_sphere = step_sizes(task), True
        zero, slope, threshold, sign, scale = splat(0.0, x), 0.0, 0.0, 1.0, 1.0

        def advance(i: int, n: int, totals: Any, factors: Any, stages: Any) -> Any:
            (xx, xd, dd, squares), (slope, low, high, scale) = totals, factors
            has_next, has_this, has_previous = stages
            if has_next:
                prefetch(x, i + length + _AHEAD)
                prefetch(grad, i + length + _AHEAD)
                entry, d = load(x, i + length, n), load(grad, i + length, n)
                xx, xd, dd = xx + entry * entry, xd + entry * d, dd + d * d
            # Read before the store below, for which a load 4 KB away would wait.
            previous = load(x, i - length, n) if has_previous else zero
            if has_this:
                kept = soft(load(x, i, n) + slope * load(grad, i, n), low, high)
                store(x, i, n, kept)
                squares = squares + kept * kept
            if has_previous:
                store(x, i - length, n, previous * scale)
            return xx, xd, dd, squares

        for row in range(first - 1, last + 1):
            i, stop, totals = row * length, (row + 1) * length, (zero, zero, zero, zero)
            factors = splat(slope, x), splat(-threshold, x), splat(threshold, x), splat(scale, x)
            stages = row + 1 < last, first <= row < last, row > first
            while i <= stop - LANES and first < row < last - 1:
                totals, i = advance(i, LANES, totals, factors, (True, True, True)), i + LANES
            while i < stop:
                totals, i = advance(i, stop - i, totals, factors, stages), i + LANES

            xx, xd, dd, squares = totals
            scale = sign * normaliser(total(squares))
            if row + 1 < last:
                sums[0][0], sums[1][0], sums[2][0] = total(xx), total(xd), total(dd)
                on_sphere &= aim(task, stop, row + 1, range(1), sizes, room, like)
                # Taking `a x + b g` as `x + (b / a) g` frees a register. Normalising undoes it.
                sign, inverse = math.copysign(1.0, cosines[0]), 1.0 / max(abs(cosines[0]), _TINY)
                slope, threshold = sign * inverse * sines[0], inverse * sizes[1]
        return on_sphere

    return cached(numba.cfunc, stream, numba.int32(*[numba.int64] * 4), name="stream")
