"""A torch closure as the smooth part of a `Problem`."""

import contextlib
import math
from collections.abc import Callable, Iterator
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from .base import Closure
from .block import Block
from .problem import Iterate, Points, Problem
from .replay import Buffers, Replay
from .rule import Rule


class _ClosureOracle:
    def __init__(
        self,
        params: list[Tensor],
        closure: Closure,
        blocks: list[Block],
        rules: list[Rule],
        replay: Replay,
        ranks: Any,
    ) -> None:
        self._closure, self._blocks, self._replay, self._ranks = closure, blocks, replay, ranks
        self._params = params
        self._decays = [r.decay * b.geometry.is_flat for b, r in zip(blocks, rules, strict=True)]

    def __call__(self) -> tuple[float, Callable[[], Points]]:
        self._replay.rewind()
        for param in self._params:
            param.grad = None
        with torch.enable_grad():
            return self.read(self._closure())

    def read(self, loss: Any) -> tuple[float, Callable[[], Points]]:
        """The smooth part with weight decay, from a loss and the gradients it left."""
        if isinstance(loss, Tensor) and loss.numel() != 1:
            raise ValueError(f"The closure returned shape {tuple(loss.shape)}: return a scalar.")
        loss = loss.detach() if isinstance(loss, Tensor) else loss
        value = self._mean_over_ranks(math.nan if loss is None else float(loss))
        grads = []
        for block, decay in zip(self._blocks, self._decays, strict=True):
            x = block.point()
            grads.append(torch.zeros_like(x) if block.param.grad is None else block.gradient())
            if decay:
                value += decay / 2 * block.total(float(x.square().sum()))
                grads[-1] = grads[-1].add(x, alpha=decay)
        return value, lambda: grads

    def _mean_over_ranks(self, value: float) -> float:
        if self._ranks is False or not (dist.is_available() and dist.is_initialized()):
            return value
        total = torch.tensor(value, dtype=torch.float64, device=self._blocks[0].param.device)
        dist.all_reduce(total, group=self._ranks)
        return float(total) / dist.get_world_size(self._ranks)


@contextlib.contextmanager
def trials(
    params: list[Tensor],
    closure: Closure,
    loss: Any,
    blocks: list[Block],
    rules: list[Rule],
    replay: Replay,
    *,
    module: torch.nn.Module | None = None,
    ranks: Any = None,
) -> Iterator[Iterate]:
    """The point at which the closure gave `loss`, to try other points from.

    However the trials end, parameters, gradients, buffers and generators are put back.
    """
    oracle = _ClosureOracle(params, closure, blocks, rules, replay, ranks)
    problem = Problem(blocks, [rule._replace(decay=0.0) for rule in rules], oracle)
    start = Iterate(problem, [block.point().clone() for block in blocks], *oracle.read(loss))
    grads, buffers, after = [p.grad for p in params], Buffers(module), Replay(params)
    try:
        with torch.no_grad():
            yield start
    finally:
        problem.load(start.points)
        buffers.restore()
        after.rewind()
        for param, grad in zip(params, grads, strict=True):
            param.grad = grad
