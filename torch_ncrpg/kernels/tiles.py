"""Walking a tile of points, whether they are rows or columns.

A tile is `(start, points, length, inner)`. With `inner == 1` its points are rows that follow one
another; otherwise they are adjacent columns of a matrix `inner` wide. A strand is a run of
vectors that share their coefficients: one row, a few rows of `LANES` columns, or all of a matrix
so narrow that a vector holds several of its rows.
"""

from typing import Any

from .compiler import routine
from .records import WIDTH
from .simd import LANES, load, splat, store, total

Tile = tuple[int, int, int, int]

_DEPTH = 8  # rows in a strand of columns


@routine
def _is_narrow(inner: int) -> bool:
    return 1 < inner <= LANES // 2


@routine
def point_range(outer: int, inner: int, share: tuple[float, float]) -> tuple[int, int]:
    """The points between two fractions of an array, cut where a tile may be cut."""
    points, grain = outer * inner, inner if inner <= LANES // 2 else LANES
    units = (points + grain - 1) // grain
    return int(share[0] * units) * grain, min(int(share[1] * units) * grain, points)


@routine
def tile_at(number: int, last: int, length: int, inner: int) -> Tile:
    """The tile that begins with point `number`. Rows: as many as fit the first-level cache."""
    column = number % inner
    most = max(1, WIDTH // length) if inner == 1 else min(WIDTH, inner - column)
    return (number - column) * length + column, min(most, last - number), length, inner


@routine
def line(tile: Tile, point: int) -> tuple[int, int, int]:
    """Start, stop and stride of one point."""
    start, _, length, inner = tile
    start += point * length if inner == 1 else point
    return start, start + length * inner, inner


@routine
def bands(tile: Tile) -> tuple[int, int]:
    """The ranges to loop over: bands of rows, and strands in a band."""
    _, points, length, inner = tile
    if inner == 1:
        return 1, points
    depth = _DEPTH * LANES if _is_narrow(inner) else _DEPTH
    return max(1, (length + depth - 1) // depth), (points + LANES - 1) // LANES


@routine
def strand(tile: Tile, band: int, index: int) -> tuple[int, int, int, int, int]:
    """A strand's first point, its start, stop and stride in memory, and its live lanes."""
    start, points, length, inner = tile
    if inner == 1:
        start += index * length
        return index, start, start + length, LANES, LANES
    if _is_narrow(inner):
        lanes, depth = LANES // inner * inner, _DEPTH * LANES
        stop = start + min(length, (band + 1) * depth) * inner
        return 0, start + band * depth * inner, stop, lanes, lanes
    point = index * LANES
    lanes = min(LANES, points - point)
    start += band * _DEPTH * inner + point
    rows = min(_DEPTH, length - band * _DEPTH)
    return point, start, start + (rows - 1) * inner + lanes, inner, lanes


@routine
def lookahead(tile: Tile) -> int:
    """The distance to the entries that will be wanted next."""
    return tile[1] * tile[2] if tile[3] == 1 else _DEPTH * tile[3]


@routine
def spread(tile: Tile, values: Any, point: int) -> Any:
    """Per-point values as a vector that lines up with a strand."""
    inner = tile[3]
    if inner == 1:
        return splat(values[point], values)
    if _is_narrow(inner):
        for lane in range(inner, LANES):
            values[lane] = values[lane - inner]
    return load(values, point, LANES)


@routine
def collect(tile: Tile, sums: Any, band: int, point: int, vector: Any) -> None:
    """Add a strand's partial sums to those of its points."""
    inner = tile[3]
    if inner == 1:
        sums[point] = total(vector)
    elif _is_narrow(inner):
        store(sums, LANES, LANES, vector)
        for column in range(inner):
            value = sums[column] if band else 0.0
            for row in range(LANES // inner):
                value += sums[LANES + row * inner + column]
            sums[column] = value
    else:
        store(sums, point, LANES, load(sums, point, LANES) + vector if band else vector)
