"""Layers whose weights stay on a manifold and bring their own penalty."""

from .convert import export, sparsify
from .layers import SparseConv1d, SparseConv2d, SparseEmbedding, SparseLinear
from .low_rank import SparseLowRankLinear
from .report import sparsity_report

__all__ = [
    "SparseConv1d",
    "SparseConv2d",
    "SparseEmbedding",
    "SparseLinear",
    "SparseLowRankLinear",
    "export",
    "sparsify",
    "sparsity_report",
]
