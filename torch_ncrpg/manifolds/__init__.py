"""Manifolds for geoopt, and accurate geometry for geoopt's own. Each file registers its part."""

from . import composite, euclidean, lorentz, positive_definite, stereographic, stiefel
from .fixed_rank import FixedRank
from .grassmann import Grassmann
from .oblique import Oblique

__all__ = ["FixedRank", "Grassmann", "Oblique"]

_ = composite, euclidean, lorentz, positive_definite, stereographic, stiefel
