"""The methods that the paper compares with, as optimizers with `register_prox`."""

from .manpg import ManPG
from .radmm import RADMM
from .rpg import RPG

__all__ = ["RADMM", "RPG", "ManPG"]
