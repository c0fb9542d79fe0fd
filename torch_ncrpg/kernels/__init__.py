"""Fused CPU loops over raw arrays. Importing this package does not import Numba."""

from .batch import Batch, Outcome

__all__ = ["Batch", "Outcome"]
