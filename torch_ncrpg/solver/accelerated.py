"""The default method: the paper's step, with a quasi-Newton push added to the gradient's move.

    x <- prox(exp(-step * grad + push))

L-BFGS on the gradient mapping supplies the push, within the face that the prox has picked. Every
iterate is the output of a prox, so zeros, anchors and constraints stay exact, whatever the
regularizer. A push is kept only if it passes the paper's sufficient-decrease test; otherwise the
method takes the paper's backtracking step, and so keeps its guarantee.
"""

import math
import os

import torch
from torch import Tensor

from ..manifolds.geometry import sum_over
from ..optim.backtracking import Backtracking, decreases, rounding_error
from ..optim.problem import Iterate, Points
from ..regularizers.base import Sparse
from .memory import Memory
from .methods import Searching, first_step

_DECREASE = 1e-4
_RADIUS = float(os.environ.get("RAD", 0.1))
_GROW = float(os.environ.get("GROW", 0.05))


def _flat(tensors: Points) -> Tensor:
    return tensors[0].reshape(-1) if len(tensors) == 1 else torch.cat([t.reshape(-1) for t in tensors])


class Accelerated(Searching):
    patience = 60

    def __init__(self, initial: float | None, start: Iterate, *, compiled: bool) -> None:
        super().__init__(Backtracking(sufficient_decrease=0.1), initial, start)
        self.step = min(self.step, first_step(start)) if initial is None else self.step
        self._blocks = start.problem.blocks
        self._sizes = [x.numel() for x in start.points]
        self._memory = Memory(_flat(start.points), compiled=compiled)
        self._curved = not all(block.geometry.is_flat for block in self._blocks)
        self._boost, self._stiffness = 1.0, 0.0

    def advance(self, at: Iterate, mapping: float) -> Iterate | str:
        step, residual = self.step, _flat(at.residual(self.step))
        new, stiffness = None, 1.0
        if self._memory and math.isfinite(mapping):
            new, stiffness = self._pushed(at, mapping, residual)
        if new is None:
            self._boost = 1.0
            found = self.search(at, step)
            if isinstance(found, str):
                return found
            new = found
            if self.step != step:
                self._memory.rescale(self.step / step)
                residual, self._stiffness = _flat(at.residual(self.step)), 1.0
        moved = _flat(at.problem.chords(at.points, new.points))
        self._memory.remember(moved, residual, _flat(new.residual(self.step)))

        # Keep the step near 1 / curvature, where the prox tells most about the face.
        self._stiffness = max(stiffness, 0.8 * self._stiffness)
        factor = 1 / stiffness if stiffness > 3 else 4.0 if self._stiffness < _GROW else 1.0
        if factor != 1:
            self.step *= factor
            self._stiffness *= factor
            self._memory.rescale(factor)
        return new

    def _pushed(self, at: Iterate, mapping: float, residual: Tensor) -> tuple[Iterate | None, float]:
        step, problem = self.step, at.problem
        move, ss, sy, yy = self._memory.direction(residual, self._free(at))
        stiffness = math.sqrt(yy / ss) if ss > 0 else 1.0
        # Where the objective bends down, L-BFGS knows nothing: go further each time.
        self._boost = 2 * self._boost if sy <= 0 else 1.0
        length = float(torch.linalg.vector_norm(move))
        if not 0 < length < math.inf:
            return None, stiffness
        share = self._boost
        if self._curved:
            share = min(share, _RADIUS * at.size / length)
        required, noise = _DECREASE * step * mapping * mapping, rounding_error(at, step)
        for _ in range(3):
            if share * length < step * mapping * 0.01:
                break
            points = problem.image(at, step, self._pushes(at, move * share))
            trial = problem.evaluate(points)
            if decreases(at, trial, step, required, noise):
                return trial, stiffness
            share, self._boost = share / 4, 1.0
        self._memory.forget()
        return None, stiffness

    def _free(self, at: Iterate) -> Tensor | None:
        if not any(block.regularizer for block in self._blocks):
            return None
        rows = zip(self._blocks, at.image(self.step), strict=True)
        return _flat([y.sign().abs_() if b.regularizer else torch.ones_like(y) for b, y in rows])

    def _pushes(self, at: Iterate, move: Tensor) -> Points:
        pushes = []
        parts = move.split(self._sizes) if len(self._sizes) > 1 else [move]
        for block, x, y, part in zip(self._blocks, at.points, at.image(self.step), parts, strict=True):
            geometry, h = block.geometry, block.regularizer
            u = geometry.unwhiten(x, part.view(x.shape).to(x.dtype))
            push = u - geometry.chord(x, y)
            if h is not None:
                push = push * y.sign().abs_()
            if isinstance(h, Sparse):
                # A push that would carry an entry through zero stops there.
                own, base = h._penalised(push, geometry), h._penalised(y, geometry)
                crossing = sum_over((base + own) * base, h._dims) < 0
                own.copy_(torch.where(crossing, -base, own))
            pushes.append(push)
        return pushes
