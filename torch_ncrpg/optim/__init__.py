"""The optimizers. `block.py` holds the proximal gradient step that they all take."""

from .adam import NCRPGAdam
from .backtracking import Backtracking
from .declared import project_
from .ncrpg import NCRPG
from .schedules import Decay, Warmup

__all__ = ["NCRPG", "Backtracking", "Decay", "NCRPGAdam", "Warmup", "project_"]
