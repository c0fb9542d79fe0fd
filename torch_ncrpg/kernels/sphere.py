"""The step on spheres, `prox(exp(-step * direction))`, a tile of points at a time.

A crew `(rank, size, barrier)` is the threads that work on one tile. They split its rows for the
sweeps and its points for the arithmetic in between. Most tiles have a crew of one.
"""

import functools
import math
from typing import Any

import numba
import numpy as np

from .aim import aim
from .compiler import cached, routine
from .memory import call, pointer, task_at
from .records import (
    HARD,
    MEASURE,
    MOVE,
    MOVE_AND_SHRINK,
    MOVING,
    NORMALISE,
    PRODUCTS,
    SCALE,
    SCRATCH,
    SETTLED,
    SLOT,
)
from .rule import gradient_unit, step_sizes
from .simd import LANES, load, store
from .threshold import search, sinc_from_cosine
from .tiles import line, point_range, room_at, tile_at

_PASSES = 24  # of the fixed-point iteration, before the search takes over

Crew = tuple[int, int, int]


@routine
def _wait(crew: Crew) -> None:
    if crew[2]:
        call(crew[2], ())


@routine
def _pool(crew: Crew, scratch: int, n_sums: int, mine: Any, like: Any) -> None:
    """Wait for the crew, and add its partial sums to this thread's, for the points `mine`."""
    _wait(crew)
    for rank in range(crew[1]):
        for slot in range(n_sums if rank != crew[0] else 0):
            sums = pointer(scratch + crew[0] * SCRATCH + slot * SLOT, like)
            theirs = pointer(scratch + rank * SCRATCH + slot * SLOT, like)
            for p in range(mine.start, mine.stop, LANES):
                n = mine.stop - p
                store(sums, p, n, load(sums, p, n) + load(theirs, p, n))


@routine
def normaliser(squares: float) -> float:
    return 1.0 / math.sqrt(squares) if squares > 0.0 else 1.0


@routine
def _refine(length: int, mine: Any, room: Any, eps: float) -> None:
    """One pass of the paper's fixed-point iteration on the threshold."""
    sums, _, xi, t, scale, status = room
    for p in mine:
        if status[p] != MOVING:
            continue
        squares, absolute = np.float64(sums[0][p]), np.float64(sums[1][p])
        inverse_norm = 1.0 / math.sqrt(squares)
        cosine = (squares + t[p] * absolute) * inverse_norm
        change = xi[p] * sinc_from_cosine(cosine) - t[p]
        # Squares of how far the change moves the point, and of a bound on the contraction.
        shift = length * change * change / squares
        rate = 0.34 * length * xi[p] * xi[p] / squares * abs(1.0 - cosine)
        if not (squares > 1e-2 and rate < 4.0):
            status[p] = HARD
            continue
        t[p] += change
        if shift < 0.25 * eps and shift * rate < eps * eps:
            status[p] = SETTLED
            scale[p] = inverse_norm * (1.0 + change * absolute / squares)


@functools.cache
def step_for(dtype: str) -> Any:
    """Compile, or load from the cache, the C function that steps the entries `low` to `high`.

    It rounds them to whole points, and returns 0 if one was off the sphere.
    """
    real, eps = getattr(np, dtype), float(np.finfo(dtype).eps)

    def step(
        address: int, low: int, high: int, rank: int, size: int, barrier: int, scratch: int
    ) -> int:
        task, like, crew = task_at(address), real(0), (rank, size, barrier)
        entries = task.outer * task.length * task.inner
        number, last = point_range(task.outer, task.inner, (low / entries, high / entries))
        if number == last:
            return True
        room = sums, _, xi, t, scale, status = room_at(scratch, rank, like)
        x, length, inner = pointer(task.x, like), task.length, task.inner
        sizes, on_sphere = step_sizes(task), True
        # Below this xi, the threshold is xi itself as far as the point can tell.
        small = -1.0 if task.nonnegative else math.exp(math.log(4.0 * eps) / 3) / math.sqrt(length)
        if task.stream and sizes[1] <= small and gradient_unit(task) == 1.0 and not task.weights:
            return call(task.stream, (address, number, last, scratch))
        top, bottom = length * rank // size, length * (rank + 1) // size

        while number < last:
            start, points = tile_at(number, last, length, inner)
            part = address, start + top * inner, points, bottom - top, scratch, rank
            mine = range(points * rank // size, points * (rank + 1) // size)

            call(task.sweep, (PRODUCTS, *part))
            _pool(crew, scratch, 5 if task.second else 3, mine, like)
            on_sphere &= aim(task, start, number, mine, sizes, room, like)
            _wait(crew)

            known = True
            for p in range(points):
                known &= xi[p] <= small
            for attempt in range(_PASSES):
                which = MOVE_AND_SHRINK if known else MEASURE if attempt else MOVE
                call(task.sweep, (which, *part))
                _pool(crew, scratch, 1 if known else 2, mine, like)
                if known:
                    break
                _refine(length, mine, room, eps)
                _wait(crew)
                moving = False
                for p in range(points):
                    moving |= status[p] == MOVING
                if not moving:
                    break

            for p in mine:
                if known:
                    scale[p] = normaliser(sums[0][p])
                elif status[p] != SETTLED:
                    search(x, line(task, start, p), xi[p], task.nonnegative != 0)
                    t[p], scale[p] = 0.0, 1.0
            _wait(crew)
            call(task.sweep, (SCALE if known else NORMALISE, *part))
            number += points
        return on_sphere

    return cached(numba.cfunc, step, numba.int32(*[numba.int64] * 7), name=f"sphere_{dtype}")
