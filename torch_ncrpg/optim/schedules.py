"""Schedules for the penalty: functions from the number of steps taken to a factor on it."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Warmup:
    """Raise the penalty linearly from nothing to its weight over `steps` steps."""

    steps: int

    def __post_init__(self) -> None:
        if not self.steps >= 1:
            raise ValueError(f"steps must be at least 1, got {self.steps}.")

    def __call__(self, step: int) -> float:
        return min(1.0, step / self.steps)


@dataclass(frozen=True)
class Decay:
    """Multiply the penalty by `rate` at every step: the paper's `tau**k`."""

    rate: float

    def __post_init__(self) -> None:
        if not 0 < self.rate <= 1:
            raise ValueError(f"rate must be in (0, 1], got {self.rate}.")

    def __call__(self, step: int) -> float:
        return self.rate**step
