"""The step on spheres, `prox(exp(-step * direction))`, a tile of points at a time.

A crew `(rank, size, barrier)` is the threads that work on one tile. They split its rows for the
sweeps and its points for the arithmetic in between. Most tiles have a crew of one.
"""

import math
from typing import Any

import numpy as np

from .compiler import routine
from .memory import call, pointer, task_at
from .records import MEASURE, MOVE, MOVE_AND_SHRINK, NORMALISE, PRODUCTS, SCALE, SCRATCH, SLOT
from .rule import gradient_unit, step_sizes
from .simd import LANES, load, store
from .threshold import search, sinc_from_cosine
from .tiles import line, point_range, room_at, tile_at

_PASSES = 24  # of the fixed-point iteration, before the search takes over
_SETTLED, _MOVING, _HARD = range(3)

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
def _tangent_square(task: Any, x: Any, vector: Any, where: Any, radial: float) -> float:
    """The squared tangent part, summed anew where a difference of sums has lost its digits."""
    result = 0.0
    for i in range(where[0], where[1], where[2]):
        if x[i] != 0.0 or not task.frozen:
            part = np.float64(vector[i]) - radial * x[i]
            result += part * part
    return result


@routine
def _cos_sinc(square: float) -> tuple[float, float]:
    if square < 0.01:  # the series is exact to rounding here, and far cheaper
        s = square
        cos = 1 - s * (1 / 2 - s * (1 / 24 - s * (1 / 720 - s * (1 / 40320 - s * (1 / 3628800)))))
        return cos, 1 - s * (1 / 6 - s * (1 / 120 - s * (1 / 5040 - s * (1 / 362880))))
    angle = math.sqrt(square)
    return math.cos(angle), math.sin(angle) / angle


@routine
def _aim(task: Any, start: int, number: int, mine: Any, sizes: Any, room: Any, like: Any) -> bool:
    """Per point, `xi` and the factors that give `exp(-step * d)`. False if x is off the sphere."""
    sums, (cosines, sines, radials), xi, t, _, status = room
    x, grad = pointer(task.x, like), pointer(task.grad, like)
    direction = pointer(task.first if task.first else task.grad, like)
    second, weights = pointer(task.second, like), pointer(task.weights, like)
    move, threshold, unbias = sizes
    unit = gradient_unit(task)
    per_unit, take, on_sphere = 1.0 / unit, (1.0 - task.beta2) / task.length, True
    for p in mine:
        xx: float = np.float64(sums[0][p])
        xd, dd = np.float64(sums[1][p]), np.float64(sums[2][p])
        inverse_norm = 1.0 + (1.0 - xx) * (0.875 - 0.375 * xx)  # a series about xx = 1
        if not abs(xx - 1.0) < 5e-6:
            on_sphere &= abs(xx - 1.0) < 0.021
            inverse_norm = 1.0 / math.sqrt(xx) if xx > 0.0 else 0.0
        radial, rate = xd * inverse_norm * inverse_norm, 1.0
        if task.second:
            xg, gg = sums[3][p] * inverse_norm, np.float64(sums[4][p])
            square = gg - xg * xg
            if square < 1e-2 * gg:
                square = _tangent_square(task, x, grad, line(task, start, p), xg * inverse_norm)
            second[number + p] = v = task.beta2 * second[number + p] + take * square
            rate = 1.0 / (max(math.sqrt(v * unbias), task.floor) + task.eps)
        step, square = move * per_unit * rate, max(dd - radial * xd, 0.0)
        if step * step * dd > 1.0 and square < 0.5 * dd:
            square = (
                unit
                * unit
                * _tangent_square(task, x, direction, line(task, start, p), radial * per_unit)
            )
        cos, sinc = _cos_sinc(step * step * square)
        cosines[p], sines[p] = cos * inverse_norm + sinc * step * radial, -sinc * step * unit
        radials[p] = radial * per_unit
        t[p] = xi[p] = min(threshold * rate * (weights[number + p] if task.weights else 1.0), 1e30)
        status[p] = _MOVING
    return on_sphere


@routine
def _refine(length: int, mine: Any, room: Any, eps: float) -> None:
    """One pass of the paper's fixed-point iteration on the threshold."""
    sums, _, xi, t, scale, status = room
    for p in mine:
        if status[p] != _MOVING:
            continue
        squares, absolute = np.float64(sums[0][p]), np.float64(sums[1][p])
        inverse_norm = 1.0 / math.sqrt(squares)
        cosine = (squares + t[p] * absolute) * inverse_norm
        change = xi[p] * sinc_from_cosine(cosine) - t[p]
        # Squares of how far the change moves the point, and of a bound on the contraction.
        shift = length * change * change / squares
        rate = 0.34 * length * xi[p] * xi[p] / squares * abs(1.0 - cosine)
        if not (squares > 1e-2 and rate < 4.0):
            status[p] = _HARD
            continue
        t[p] += change
        if shift < 0.25 * eps and shift * rate < eps * eps:
            status[p] = _SETTLED
            scale[p] = inverse_norm * (1.0 + change * absolute / squares)


@routine
def advance(
    address: int, share: tuple[float, float], crew: Crew, scratch: int, like: Any, eps: float
) -> bool:
    """Step the points between two fractions of the array. False if one was off the sphere."""
    task = task_at(address)
    number, last = point_range(task.outer, task.inner, share)
    if number == last:
        return True
    room = sums, _, xi, t, scale, status = room_at(scratch, crew[0], like)
    (rank, size, _), length, inner = crew, task.length, task.inner
    sizes, on_sphere = step_sizes(task), True
    # Below this xi, the threshold is xi itself as far as the point can tell.
    small = -1.0 if task.nonnegative else math.exp(math.log(4.0 * eps) / 3) / math.sqrt(length)
    top, bottom = length * rank // size, length * (rank + 1) // size

    while number < last:
        start, points = tile_at(number, last, length, inner)
        part = address, start + top * inner, points, bottom - top, scratch, rank
        mine = range(points * rank // size, points * (rank + 1) // size)

        call(task.sweep, (PRODUCTS, *part))
        _pool(crew, scratch, 5 if task.second else 3, mine, like)
        on_sphere &= _aim(task, start, number, mine, sizes, room, like)
        _wait(crew)

        known = True
        for p in range(points):
            known &= xi[p] <= small
        for attempt in range(_PASSES):
            call(task.sweep, (MOVE_AND_SHRINK if known else MEASURE if attempt else MOVE, *part))
            _pool(crew, scratch, 1 if known else 2, mine, like)
            if known:
                break
            _refine(length, mine, room, eps)
            _wait(crew)
            moving = False
            for p in range(points):
                moving |= status[p] == _MOVING
            if not moving:
                break

        for p in mine:
            if known:
                scale[p] = 1.0 / math.sqrt(sums[0][p]) if sums[0][p] > 0.0 else 1.0
            elif status[p] != _SETTLED:
                search(pointer(task.x, like), line(task, start, p), xi[p], task.nonnegative != 0)
                t[p], scale[p] = 0.0, 1.0
        _wait(crew)
        call(task.sweep, (SCALE if known else NORMALISE, *part))
        number += points
    return on_sphere
