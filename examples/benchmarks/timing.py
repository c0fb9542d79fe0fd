"""Timing several things side by side."""

import statistics
import time
from collections.abc import Callable
from typing import Any

SECONDS = {"tiny": 0.0, "quick": 0.4, "full": 1.5}  # for each contender


def race(contenders: dict[str, Callable[[], Any]], size: str) -> dict[str, float]:
    """Median seconds per call. Contenders take turns, so that noise hits them alike."""
    rounds = 1 if size == "tiny" else 15
    samples: dict[str, list[float]] = {name: [] for name in contenders}
    for _ in range(rounds):
        for name, call in contenders.items():
            call()  # compiles, and refills the caches that the others emptied
            calls, began = 0, time.perf_counter()
            while not calls or time.perf_counter() - began < SECONDS[size] / rounds:
                call()
                calls += 1
            samples[name].append((time.perf_counter() - began) / calls)
    return {name: statistics.median(values) for name, values in samples.items()}


def timed(call: Callable[[], Any], repeats: int = 1) -> tuple[Any, float]:
    """What the call returns, and its median time."""
    seconds = []
    for _ in range(repeats):
        began = time.perf_counter()
        result = call()
        seconds.append(time.perf_counter() - began)
    return result, statistics.median(seconds)
