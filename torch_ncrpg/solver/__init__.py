"""Full-batch minimisation."""

from .path import regularization_path, solve_for_nonzeros
from .result import Result
from .solve import solve

__all__ = ["Result", "regularization_path", "solve", "solve_for_nonzeros"]
