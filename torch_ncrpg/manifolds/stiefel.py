"""Orthonormal frames, with the Euclidean metric whichever geoopt class names them.

geoopt's canonical variant forms `n` by `n` matrices, and neither variant has a logarithm, so
steps follow the polar retraction.
"""

import geoopt
import torch
from torch import Tensor

from .geometry import Geometry, describes, sum_over
from .spectral import minus_identity, polar, sym


@describes(geoopt.Stiefel)
class Frames(Geometry):
    label = "Stiefel"
    transports_by_projection = True
    has_geodesics = False

    def gradient(self, x: Tensor, euclidean: Tensor) -> Tensor:
        return self.tangent(x, euclidean)

    def tangent(self, x: Tensor, u: Tensor) -> Tensor:
        return u - x @ sym(x.mT @ u)

    def inner(self, x: Tensor, u: Tensor, v: Tensor) -> Tensor:
        return sum_over(u * v, self.dims)

    def retract(self, x: Tensor, u: Tensor) -> Tensor:
        return polar(x + u)

    def inverse_retract(self, x: Tensor, y: Tensor) -> Tensor:
        # x + u = y S, where (x^T y) S + S (y^T x) = 2 I. The sign iteration solves for S.
        overlap = x.mT @ y
        stretch = torch.eye(x.shape[-1], dtype=x.dtype, device=x.device)
        for _ in range(60):
            if not minus_identity(overlap).abs().max() > 4 * torch.finfo(x.dtype).eps:
                break
            inverse = torch.linalg.inv_ex(overlap).inverse
            overlap = (overlap + inverse) / 2
            stretch = (stretch + inverse @ stretch @ inverse.mT) / 2
        return y @ stretch - x

    def dist(self, x: Tensor, y: Tensor) -> Tensor:
        """The chord, which unlike the retraction's distance is finite for every pair."""
        return self.norm(x, y - x)

    def chord(self, x: Tensor, y: Tensor) -> Tensor:
        return y - x

    def project(self, x: Tensor) -> Tensor:
        return polar(x)

    def drift(self, x: Tensor) -> Tensor:
        return minus_identity(x.mT @ x).abs().max() / 2
