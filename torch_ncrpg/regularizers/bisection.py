"""Bisection on a batch of brackets, with a fixed number of passes."""

import math
from collections.abc import Callable

import torch
from torch import Tensor


def bisect(holds: Callable[[Tensor], Tensor], low: Tensor, high: Tensor) -> Tensor:
    """The last value at which `holds` is true, to the rounding of the bracket."""
    for _ in range(2 - round(math.log2(torch.finfo(low.dtype).eps))):
        middle = (low + high) / 2
        below = holds(middle)
        low, high = torch.where(below, middle, low), torch.where(below, high, middle)
    return low
