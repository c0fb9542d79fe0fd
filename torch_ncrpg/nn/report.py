"""How sparse a model is."""

from typing import Any, NamedTuple

import torch
from torch import nn

from .base import DeclaringLayer


class LayerSparsity(NamedTuple):
    zeros: int
    entries: int

    @property
    def sparsity(self) -> float:
        return self.zeros / max(self.entries, 1)


class SparsityReport(dict[str, LayerSparsity]):
    """Counts by layer name. Prints as a table."""

    @property
    def total(self) -> LayerSparsity:
        return LayerSparsity(*(sum(counts[i] for counts in self.values()) for i in range(2)))

    def __repr__(self) -> str:
        rows = [*self.items(), ("total", self.total)]
        width = max(len(name) for name, _ in rows)
        lines = [f"{'layer':<{width}} {'zeros':>11} {'entries':>11} {'sparsity':>9}"]
        lines += [
            f"{n:<{width}} {c.zeros:>11,} {c.entries:>11,} {c.sparsity:>9.1%}" for n, c in rows
        ]
        return "\n".join(lines)


@torch.no_grad()
def sparsity_report(model: nn.Module) -> SparsityReport:
    """The exact zeros in every layer with a weight matrix, sparse or plain, as it would export.

    >>> sparsity_report(SparseLinear(4, 3)).total.sparsity
    0.0
    """
    report, seen = SparsityReport(), set()
    for name, layer in model.named_modules():
        weight: Any = getattr(layer, "weight", None)
        if isinstance(weight, torch.Tensor) and weight.ndim > 1 and weight not in seen:
            seen.add(weight)
            weight = layer.dense_weight() if isinstance(layer, DeclaringLayer) else weight
            zeros: Any = (weight == 0).sum()
            zeros = zeros.full_tensor() if hasattr(zeros, "full_tensor") else zeros
            report[name or type(layer).__name__] = LayerSparsity(int(zeros), weight.numel())
    return report
