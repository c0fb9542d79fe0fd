"""The two records through which Python describes work to the kernels."""

import numpy as np

# One array, laid out as (outer, length, inner). A point is a line along `length`.
TASK = np.dtype(
    [
        # Addresses; 0 where there is no such array.
        ("x", "i8"),
        ("grad", "i8"),
        ("first", "i8"),  # first moment, laid out like x
        ("second", "i8"),  # second moment, one per point
        ("count", "i8"),  # steps taken, one int64
        ("weights", "i8"),  # factors on `weight`, one per point
        ("outer", "i8"),
        ("length", "i8"),
        ("inner", "i8"),
        ("nonnegative", "i8"),
        ("frozen", "i8"),
        ("lr", "f8"),
        ("weight", "f8"),
        ("beta1", "f8"),
        ("beta2", "f8"),
        ("eps", "f8"),
        ("floor", "f8"),  # lower bound on the root of the second moment
        ("revival", "f8"),
        ("decay", "f8"),  # multiple of x added to the gradient
        ("shrink", "f8"),  # fraction of x removed before the step
    ]
)

JOB = np.dtype(
    [
        ("phase", "i8"),
        ("outcome", "i8"),
        ("tasks", "i8"),
        ("n_tasks", "i8"),
        ("entries", "i8"),
        ("scratch", "i8"),  # SCRATCH bytes for each thread
        # Addresses of OpenMP functions; 0 on one thread.
        ("rank", "i8"),
        ("team", "i8"),
        ("barrier", "i8"),  # 0 unless the threads share every point
    ]
)

SCAN, STEP, COUNT = range(3)
FINE, NOT_FINITE, OFF_MANIFOLD = range(3)

WIDTH = 2048  # most points in a tile
SLOT = (WIDTH + 72) * 8  # bytes for one number per point, padded against cache aliasing
SCRATCH = 12 * SLOT
