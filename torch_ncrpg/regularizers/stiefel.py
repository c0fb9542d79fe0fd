"""l1 and l1,2 on the Stiefel manifold, which has no cheap intrinsic prox.

The step solves ManPG's subproblem in the tangent space, then returns to the manifold without
touching the zeros that the subproblem found.
"""

import torch
from torch import Tensor

from ..manifolds.geometry import norm_over, sum_over
from ..manifolds.spectral import minus_identity, polar
from ..manifolds.stiefel import Frames
from .base import Sparse, Step
from .l1 import L1
from .l12 import L12
from .pairs import TANGENT_SPACE, serves
from .tangent_space import newton_direction, tangent_prox


def orthonormalise(y: Tensor) -> Tensor:
    """A nearby orthonormal frame with the zeros of `y`; the polar factor if there is none."""
    support, eps = y.sign().abs(), torch.finfo(y.dtype).eps
    frame, previous = y / norm_over(y, (-2,)), torch.inf
    for _ in range(40):
        residual = minus_identity(frame.mT @ frame)
        error = float(residual.abs().max())
        if error <= 4 * eps or previous <= error <= 64 * eps:
            return frame
        if not error < 10:
            break
        change = newton_direction(frame, support, support.mul, residual / -2, eps**2 + 1e-8 * error)
        frame, previous = torch.addcmul(frame, support, frame @ change), error
    return polar(y)


def _subproblem(h: Sparse, x: Tensor, move: Tensor, step: Step, held: Tensor | None) -> Tensor:
    norms = h._norms(x)
    threshold = step * h._weights(norms, h._dims)
    # The tangent space says little about points further than this; a shorter step has the same
    # fixed points and keeps Newton's method quick.
    reach = sum_over(threshold * norms, (-2, -1)) / (10 * x.shape[-1]) + norm_over(move, (-2, -1)) / 10
    if (reach > 1).any():
        move, threshold = move / reach.clamp_min(1), threshold / reach.clamp_min(1)
    if held is not None:
        threshold = torch.where(h._norms(held.to(x)) > 0, 1e10, torch.zeros_like(norms) + threshold)
    return tangent_prox(x, move, threshold, rows=bool(h._dims))[0]


@serves(L1, Frames, TANGENT_SPACE)
def _entries(l1: L1, x: Tensor, move: Tensor, step: Step, held: Tensor | None) -> Tensor:
    return orthonormalise(_subproblem(l1, x, move, step, held))


@serves(L12, Frames, TANGENT_SPACE)
def _rows(l12: L12, x: Tensor, move: Tensor, step: Step, held: Tensor | None) -> Tensor:
    y = _subproblem(l12, x, move, step, held)
    return torch.where(l12._norms(y) == 0, 0, polar(y))
