"""Symmetric positive definite matrices with the affine-invariant metric."""

import geoopt
import torch
from torch import Tensor

from .geometry import Geometry, describes, sum_over
from .spectral import of_eigenvalues, sym


@describes(geoopt.SymmetricPositiveDefinite)
class PositiveDefinite(Geometry):
    label = "SymmetricPositiveDefinite"
    curvature = (-0.5, 0.0)

    @property
    def has_geodesics(self) -> bool:
        # Under its other metrics geoopt changes the distance but not the geodesics.
        return bool(self.manifold.default_metric.value == "AIM")

    def whiten(self, x: Tensor, u: Tensor) -> Tensor:
        root = of_eigenvalues(x, torch.rsqrt)
        return sym(root @ u @ root)

    def unwhiten(self, x: Tensor, u: Tensor) -> Tensor:
        root = of_eigenvalues(x, torch.sqrt)
        return sym(root @ u @ root)

    def inner(self, x: Tensor, u: Tensor, v: Tensor) -> Tensor:
        return sum_over(self.whiten(x, u) * self.whiten(x, v), self.dims)

    # Both maps work on differences from x, so that short steps keep their digits.
    def exp(self, x: Tensor, u: Tensor) -> Tensor:
        return sym(x) + self.unwhiten(x, of_eigenvalues(self.whiten(x, u), torch.expm1))

    def log(self, x: Tensor, y: Tensor) -> Tensor:
        return self.unwhiten(x, of_eigenvalues(self.whiten(x, y - x), torch.log1p))

    def inverse_retract(self, x: Tensor, y: Tensor) -> Tensor:
        """The inverse of geoopt's `x + u + u x^-1 u / 2`."""
        change = self.whiten(x, y - x)
        return self.unwhiten(x, of_eigenvalues(change, lambda w: 2 * w / (1 + (1 + 2 * w).sqrt())))

    def transport(self, x: Tensor, y: Tensor, v: Tensor) -> Tensor:
        return sym(self.manifold.transp(x, y, v))

    def project(self, x: Tensor) -> Tensor:
        eps = torch.finfo(x.dtype).eps

        def positive(values: Tensor) -> Tensor:
            largest = values.abs().amax(-1, keepdim=True)
            return values.abs().maximum(torch.where(largest > 0, 16 * eps * largest, 1))

        return sym(of_eigenvalues(x, positive))

    def drift(self, x: Tensor) -> Tensor:
        definite = torch.linalg.cholesky_ex(sym(x)).info.eq(0).all()
        return torch.where(definite, super().drift(x), torch.inf)
