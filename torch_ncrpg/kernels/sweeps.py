"""The three passes that the sphere step makes over the entries of a tile."""

import math
from typing import Any

from .compiler import routine
from .memory import pointer
from .rule import blend, blend_factors, gradient_unit, soft
from .simd import if_equal, load, magnitude, prefetch, splat, store
from .tiles import Tile, bands, collect, lookahead, spread, strand


@routine
def take_products(task: Any, tile: Tile, sums: Any, like: Any) -> None:
    """Update the first moment d. Per point, sum xx, xd, dd and, of the gradient g, xg and gg."""
    x, grad, first = pointer(task.x, like), pointer(task.grad, like), pointer(task.first, like)
    has_first, has_second, frozen = task.first != 0, task.second != 0, task.frozen != 0
    unit = gradient_unit(task)
    zero, units, factors = splat(0.0, x), splat(unit, x), blend_factors(task, x)
    n_bands, n_strands = bands(tile)
    for band in range(n_bands):
        for index in range(n_strands):
            point, i, stop, stride, lanes = strand(tile, band, index)
            xx = xd = dd = xg = gg = zero
            while i < stop:
                n = min(lanes, stop - i)
                entry, d = load(x, i, n), load(grad, i, n)
                if frozen:
                    d = if_equal(entry, zero, zero, d)
                if has_first:
                    xg, gg = xg + entry * d, gg + d * d
                    d = blend(factors, entry, load(first, i, n), d, zero)
                    store(first, i, n, d)
                scaled = d if unit == 1.0 else d * units
                xx, xd, dd = xx + entry * entry, xd + entry * scaled, dd + scaled * scaled
                i += stride
            collect(tile, sums[0], band, point, xx)
            collect(tile, sums[1], band, point, xd)
            collect(tile, sums[2], band, point, dd)
            if has_second:
                collect(tile, sums[3], band, point, xg)
                collect(tile, sums[4], band, point, gg)


@routine
def move(task: Any, tile: Tile, room: Any, moving: bool, final: bool, like: Any) -> None:
    """Set x to `a x + b d` if `moving`. Sum the norms of x thresholded, and keep it if `final`."""
    sums, (cosines, sines, radials), _, t, _, _ = room
    x, grad, first = pointer(task.x, like), pointer(task.grad, like), pointer(task.first, like)
    has_first, frozen, ahead = task.first != 0, task.frozen != 0, lookahead(tile)
    direction = first if has_first else grad
    zero, barrier = splat(0.0, x), splat(-math.inf if task.nonnegative else 0.0, x)
    n_bands, n_strands = bands(tile)
    for band in range(n_bands):
        for index in range(n_strands):
            point, i, stop, stride, lanes = strand(tile, band, index)
            a, b = spread(tile, cosines, point), spread(tile, sines, point)
            radial = spread(tile, radials, point) if has_first else zero
            high = spread(tile, t, point)
            low = barrier - high
            absolute = squares = zero
            while i < stop:
                n = min(lanes, stop - i)
                z = entry = load(x, i, n)
                if moving:
                    prefetch(direction, i + ahead)
                    d = load(direction, i, n)
                    if has_first:
                        store(first, i, n, d - radial * entry)
                    z = a * entry + b * d
                    if frozen:
                        z = if_equal(entry, zero, zero, z)
                kept = soft(z, low, high)
                squares = squares + kept * kept
                if final:
                    store(x, i, n, kept)
                else:
                    store(x, i, n, z)
                    absolute = absolute + magnitude(kept)
                i += stride
            collect(tile, sums[0], band, point, squares)
            if not final:
                collect(tile, sums[1], band, point, absolute)


@routine
def normalise(task: Any, tile: Tile, room: Any, thresholded: bool, like: Any) -> None:
    """Threshold x, unless that is done, and scale it."""
    _, _, _, t, scale, _ = room
    x, ahead = pointer(task.x, like), lookahead(tile)
    barrier = splat(-math.inf if task.nonnegative else 0.0, x)
    n_bands, n_strands = bands(tile)
    for band in range(n_bands):
        for index in range(n_strands):
            point, i, stop, stride, lanes = strand(tile, band, index)
            high, factor = spread(tile, t, point), spread(tile, scale, point)
            low = barrier - high
            while i < stop:
                n = min(lanes, stop - i)
                prefetch(x, i + ahead)
                z = load(x, i, n)
                store(x, i, n, (z if thresholded else soft(z, low, high)) * factor)
                i += stride
