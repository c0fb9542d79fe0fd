"""Fused CPU loops over raw arrays. Importing this package does not import Numba."""

from .batch import Batch, Outcome, Variant
from .records import Options

__all__ = ["Batch", "Options", "Outcome", "Variant"]
