"""Penalties `h`, with their value and their prox on each manifold."""

from . import l1_hyperboloid, l1_sphere, stiefel
from .ball import Ball
from .base import Regularizer
from .distance import Distance
from .l1 import L1
from .l12 import L12

__all__ = ["L1", "L12", "Ball", "Distance", "Regularizer"]

_ = l1_hyperboloid, l1_sphere, stiefel  # imported for the pairs they register
