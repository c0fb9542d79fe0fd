"""Flat space, where plain parameters live."""

import geoopt
from torch import Tensor

from .geometry import Geometry, describes, norm_over, sum_over


@describes(geoopt.Euclidean)
class Flat(Geometry):
    label = "Euclidean"
    curvature = (0.0, 0.0)
    transports_by_projection = True
    is_flat = True
    has_geodesics = True

    def gradient(self, x: Tensor, euclidean: Tensor) -> Tensor:
        return euclidean

    def tangent(self, x: Tensor, u: Tensor) -> Tensor:
        return u

    def inner(self, x: Tensor, u: Tensor, v: Tensor) -> Tensor:
        return sum_over(u * v, self.dims)

    def norm(self, x: Tensor, u: Tensor) -> Tensor:
        return norm_over(u, self.dims)

    def exp(self, x: Tensor, u: Tensor) -> Tensor:
        return x + u

    def log(self, x: Tensor, y: Tensor) -> Tensor:
        return y - x
