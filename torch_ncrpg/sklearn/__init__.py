"""A scikit-learn estimator. Needs the `sklearn` extra."""

from .estimator import SparsePCA

__all__ = ["SparsePCA"]
