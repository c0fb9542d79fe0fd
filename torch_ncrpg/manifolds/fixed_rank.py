"""Matrices of a fixed rank."""

import operator
from collections.abc import Sequence
from typing import Any

import geoopt
import torch
from torch import Tensor

from .base import ProjectedManifold
from .geometry import Geometry, describes
from .spectral import minus_identity, polar


def _pseudo_inverse(matrix: Tensor) -> Tensor:
    # The default cut-off grows with the height, and would call tall float32 factors singular.
    return torch.linalg.pinv(matrix, rtol=16 * torch.finfo(matrix.dtype).eps)


def _stack(top: Tensor, bottom: Tensor) -> Tensor:
    batch = torch.broadcast_shapes(top.shape[:-2], bottom.shape[:-2])
    return torch.cat([top.expand(*batch, -1, -1), bottom.expand(*batch, -1, -1)], -2)


class FixedRank(ProjectedManifold):
    """The `m` by `n` matrices of rank `rank`, with the Frobenius metric.

    A point is one `(m + n, rank)` tensor: `L` on top of `V`, where `X = L V^T` and `V` is
    orthonormal. The rows of `X` have the norms of the rows of `L`. A tangent vector is `A` on top
    of `B`, standing for `A V^T + L B^T`, with `V^T B = 0`. Nothing `m` by `n` is ever formed.

    There is no closed form for geodesics: `expmap` is `retr`, the orthographic retraction.

    >>> manifold = FixedRank(6, 4, 2)
    >>> left, right = manifold.factors(manifold.from_dense(torch.randn(6, 4)))
    >>> (left @ right.T).shape
    torch.Size([6, 4])
    """

    name = "FixedRank"
    ndim = 2

    def __init__(self, m: int, n: int, rank: int) -> None:
        super().__init__()
        self.m, self.n, self.rank = map(operator.index, (m, n, rank))
        if not 1 <= rank <= min(m, n):
            raise ValueError(f"rank must be between 1 and min(m, n) = {min(m, n)}, got {rank}.")

    def extra_repr(self) -> str:
        return f"m={self.m}, n={self.n}, rank={self.rank}"

    def _check_shape(self, shape: Sequence[int], name: str) -> tuple[bool, str | None]:
        if tuple(shape[-2:]) == (self.m + self.n, self.rank):
            return True, None
        return False, (
            f"`{name}` has shape {tuple(shape)}, but a point of the {self} holds two factors in "
            f"shape {(self.m + self.n, self.rank)}: make one with from_dense or from_factors"
        )

    def _residual(self, x: Tensor) -> Tensor:
        right = self.factors(x)[1]
        return minus_identity(right.mT @ right)

    def factors(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Views `L` of shape `(m, rank)` and `V` of shape `(n, rank)`, with `X = L @ V.T`."""
        self._assert_check_shape(x.shape, "x")
        return x[..., : self.m, :], x[..., self.m :, :]

    def to_dense(self, x: Tensor) -> Tensor:
        left, right = self.factors(x)
        return left @ right.mT

    def from_factors(self, left: Tensor, right: Tensor) -> Tensor:
        """The point `left @ right.T`, for any factors of shapes `(m, rank)` and `(n, rank)`."""
        if (left.shape[-2:], right.shape[-2:]) != ((self.m, self.rank), (self.n, self.rank)):
            raise ValueError(
                f"Factors must have shapes {(self.m, self.rank)} and {(self.n, self.rank)}, "
                f"got {tuple(left.shape)} and {tuple(right.shape)}."
            )
        basis = polar(right)
        return _stack(left @ (right.mT @ basis), basis)

    def from_dense(self, matrix: Tensor) -> Tensor:
        """The point nearest to an `m` by `n` matrix. Zero rows stay exactly zero."""
        if matrix.shape[-2:] != (self.m, self.n):
            raise ValueError(f"Expected a {self.m} by {self.n} matrix, got {tuple(matrix.shape)}.")
        if not matrix.is_meta and not matrix.isfinite().all():
            raise ValueError("The matrix has NaN or infinite entries: fill them in first.")
        right = torch.linalg.svd(matrix, full_matrices=False).Vh[..., : self.rank, :].mT
        return _stack(matrix @ right, right)

    def random(self, *size: Any, dtype: Any = None, device: Any = None) -> geoopt.ManifoldTensor:
        """A random point; the shape may be left out."""
        return super().random(*(size or (self.m + self.n, self.rank)), dtype=dtype, device=device)

    def projx(self, x: Tensor) -> Tensor:
        return self.from_factors(*self.factors(x))

    def proju(self, x: Tensor, u: Tensor) -> Tensor:
        (left, right), (a, b) = self.factors(x), self.factors(u)
        within = right.mT @ b
        return _stack(a + left @ within.mT, b - right @ within)

    def egrad2rgrad(self, x: Tensor, u: Tensor) -> Tensor:
        (left, right), (a, b) = self.factors(x), self.factors(u)
        inverse = _pseudo_inverse(torch.linalg.qr(left).R)
        b = b - right @ (right.mT @ b)
        b = b - right @ (right.mT @ b)  # twice: the inverse magnifies what is left
        return _stack(a, b @ inverse @ inverse.mT)

    def inner(
        self, x: Tensor, u: Tensor, v: Tensor | None = None, *, keepdim: bool = False
    ) -> Tensor:
        (a, b), (c, d) = self.factors(u), self.factors(u if v is None else v)
        root = torch.linalg.qr(self.factors(x)[0]).R.mT
        return _stack(a * c, (b @ root) * (d @ root)).sum((-2, -1), keepdim=keepdim)

    def retr(self, x: Tensor, u: Tensor) -> Tensor:
        (left, right), (a, b) = self.factors(x), self.factors(u)
        core = -minus_identity(-_pseudo_inverse(left) @ a)
        return self.from_factors(left + a, right + b @ _pseudo_inverse(core).mT)

    def expmap(self, x: Tensor, u: Tensor) -> Tensor:
        return self.retr(x, u)

    def inverse_retr(self, x: Tensor, y: Tensor) -> Tensor:
        """The tangent vector that `retr` takes to `y`: the projection of `Y - X`."""
        left, right = self.factors(x)
        return self._tangent_part(x, *self.factors(y)) - _stack(left, torch.zeros_like(right))

    def transp(self, x: Tensor, y: Tensor, v: Tensor) -> Tensor:
        (left, right), (a, b) = self.factors(x), self.factors(v)
        return self._tangent_part(y, a, right) + self._tangent_part(y, left, b)

    def _tangent_part(self, x: Tensor, p: Tensor, q: Tensor) -> Tensor:
        """The projection of `P Q^T` onto the tangent space at `x`."""
        left, right = self.factors(x)
        within = right.mT @ q
        return _stack(p @ within.mT, (q - right @ within) @ (_pseudo_inverse(left) @ p).mT)


@describes(FixedRank)
class LowRank(Geometry):
    label = "FixedRank"

    def inverse_retract(self, x: Tensor, y: Tensor) -> Tensor:
        return self.manifold.inverse_retr(x, y)

    def transport(self, x: Tensor, y: Tensor, v: Tensor) -> Tensor:
        return self.manifold.transp(x, y, v)

    def _root(self, x: Tensor) -> Tensor:
        """The symmetric square root of `L^T L`."""
        _, values, vectors = torch.linalg.svd(self.manifold.factors(x)[0], full_matrices=False)
        return vectors.mT * values[..., None, :] @ vectors

    def whiten(self, x: Tensor, u: Tensor) -> Tensor:
        a, b = self.manifold.factors(u)
        return _stack(a, b @ self._root(x))

    def unwhiten(self, x: Tensor, u: Tensor) -> Tensor:
        a, b = self.manifold.factors(u)
        return _stack(a, b @ _pseudo_inverse(self._root(x)))

    def drift(self, x: Tensor) -> Tensor:
        return self.manifold._residual(x).abs().max() / 2

    def degeneracy(self, x: Tensor) -> str | None:
        left, wanted = self.manifold.factors(x)[0], self.manifold.rank
        rank = int(torch.linalg.matrix_rank(left, rtol=16 * torch.finfo(x.dtype).eps).min())
        if rank == wanted:
            return None
        return f"its rank collapsed from {wanted} to {rank}; lower the penalty weight or the rank"
