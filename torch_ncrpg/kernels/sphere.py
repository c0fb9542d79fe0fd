"""The step on spheres, `prox(exp(-step * direction))`, a tile of points at a time.

A crew `(rank, size, barrier)` is the threads that work on one tile. They split its rows for the
sweeps and its points for the arithmetic in between. Most tiles have a crew of one.
"""

import math
from typing import Any

import numpy as np

from . import sweeps
from .compiler import routine
from .memory import call, pointer
from .records import SCRATCH, SLOT
from .rule import gradient_unit, step_sizes
from .threshold import search, sinc_from_cosine
from .tiles import Tile, line, point_range, tile_at

_PASSES = 24  # of the fixed-point iteration, before the search takes over
_SETTLED, _MOVING, _HARD = range(3)

Crew = tuple[int, int, int]


@routine
def _wait(crew: Crew) -> None:
    if crew[2]:
        call(crew[2])


@routine
def _pool(crew: Crew, scratch: int, n_sums: int, mine: Any, like: Any) -> None:
    """Wait for the crew, and add its partial sums to this thread's, for the points `mine`."""
    _wait(crew)
    for rank in range(crew[1]):
        for slot in range(n_sums if rank != crew[0] else 0):
            sums = pointer(scratch + crew[0] * SCRATCH + slot * SLOT, like)
            theirs = pointer(scratch + rank * SCRATCH + slot * SLOT, like)
            for p in mine:
                sums[p] += theirs[p]


@routine
def _tangent_square(task: Any, x: Any, vector: Any, where: Any, radial: float) -> float:
    """The squared tangent part, summed anew where a difference of sums has lost its digits."""
    result = 0.0
    for i in range(where[0], where[1], where[2]):
        if x[i] != 0.0 or not task.frozen:
            result += (np.float64(vector[i]) - radial * x[i]) ** 2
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
def _aim(task: Any, tile: Tile, number: int, mine: Any, sizes: Any, room: Any, like: Any) -> bool:
    """Per point, `xi` and the factors that give `exp(-step * d)`. False if x is off the sphere."""
    sums, (cosines, sines, radials), xi, t, _, status = room
    x, grad = pointer(task.x, like), pointer(task.grad, like)
    direction = pointer(task.first if task.first else task.grad, like)
    second, weights = pointer(task.second, like), pointer(task.weights, like)
    move, threshold, unbias = sizes
    unit = gradient_unit(task)
    per_unit, take, on_sphere = 1.0 / unit, (1.0 - task.beta2) / tile[2], True
    for p in mine:
        xx: float = np.float64(sums[0][p])
        xd, dd = np.float64(sums[1][p]), np.float64(sums[2][p])
        inverse_norm = 1.0 + (1.0 - xx) * (0.875 - 0.375 * xx)  # a series about xx = 1
        if not abs(xx - 1.0) < 5e-6:
            on_sphere &= abs(xx - 1.0) < 0.021
            inverse_norm = 1.0 / math.sqrt(xx) if xx > 0.0 else 0.0
        radial, rate = xd * inverse_norm**2, 1.0
        if task.second:
            xg, gg = sums[3][p] * inverse_norm, np.float64(sums[4][p])
            square = gg - xg * xg
            if square < 1e-2 * gg:
                square = _tangent_square(task, x, grad, line(tile, p), xg * inverse_norm)
            second[number + p] = v = task.beta2 * second[number + p] + take * square
            rate = 1.0 / (max(math.sqrt(v * unbias), task.floor) + task.eps)
        step, square = move * per_unit * rate, max(dd - radial * xd, 0.0)
        if step * step * dd > 1.0 and square < 0.5 * dd:
            square = unit**2 * _tangent_square(task, x, direction, line(tile, p), radial * per_unit)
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
        shift = length * (change * inverse_norm) ** 2
        rate = 0.34 * length * (xi[p] * inverse_norm) ** 2 * abs(1.0 - cosine)
        if not (squares > 1e-2 and rate < 4.0):
            status[p] = _HARD
            continue
        t[p] += change
        if shift < 0.25 * eps and shift * rate < eps * eps:
            status[p] = _SETTLED
            scale[p] = inverse_norm * (1.0 + change * absolute * inverse_norm**2)


@routine
def _room(scratch: int, rank: int, like: Any) -> Any:
    """This thread's sums; then the crew's factors, xi, thresholds, scales and statuses."""
    own, shared = scratch + rank * SCRATCH, scratch + 5 * SLOT
    a, b, c = pointer(own, like), pointer(own + SLOT, like), pointer(own + 2 * SLOT, like)
    sums = a, b, c, pointer(own + 3 * SLOT, like), pointer(own + 4 * SLOT, like)
    a, b, c = pointer(shared, like), pointer(shared + SLOT, like), pointer(shared + 2 * SLOT, like)
    t, scale = pointer(shared + 3 * SLOT, like), pointer(shared + 4 * SLOT, like)
    xi, status = pointer(shared + 5 * SLOT, 0.0), pointer(shared + 6 * SLOT, np.int8(0))
    return sums, (a, b, c), xi, t, scale, status


@routine
def advance(task: Any, share: tuple[float, float], crew: Crew, scratch: int, like: Any) -> bool:
    """Step the points between two fractions of the array. False if one was off the sphere."""
    number, last = point_range(task.outer, task.inner, share)
    if number == last:
        return True
    room = sums, _, xi, t, scale, status = _room(scratch, crew[0], like)
    (rank, size, _), length, inner = crew, task.length, task.inner
    sizes, eps, on_sphere = step_sizes(task), np.float64(np.finfo(like).eps), True
    # Below this xi, the threshold is xi itself as far as the point can tell.
    small = -1.0 if task.nonnegative else np.cbrt(4.0 * eps) / math.sqrt(length)
    top, bottom = length * rank // size, length * (rank + 1) // size

    while number < last:
        tile = start, points, _, _ = tile_at(number, last, length, inner)
        rows = start + top * inner, points, bottom - top, inner
        mine = range(points * rank // size, points * (rank + 1) // size)

        sweeps.take_products(task, rows, sums, like)
        _pool(crew, scratch, 5 if task.second else 3, mine, like)
        on_sphere &= _aim(task, tile, number, mine, sizes, room, like)
        _wait(crew)

        final = True
        for p in range(points):
            final &= xi[p] <= small
        for sweep in range(_PASSES):
            sweeps.move(task, rows, room, sweep == 0, final, like)
            _pool(crew, scratch, 1 if final else 2, mine, like)
            if final:
                break
            _refine(length, mine, room, eps)
            _wait(crew)
            moving = False
            for p in range(points):
                moving |= status[p] == _MOVING
            if not moving:
                break

        for p in mine:
            if final:
                scale[p] = 1.0 / math.sqrt(sums[0][p]) if sums[0][p] > 0.0 else 1.0
            elif status[p] != _SETTLED:
                search(pointer(task.x, like), line(tile, p), xi[p], task.nonnegative != 0)
                t[p], scale[p] = 0.0, 1.0
        _wait(crew)
        sweeps.normalise(task, rows, room, final, like)
        number += points
    return on_sphere
