"""The factor on a group's penalty that gives a wanted share of zeros."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..regularizers.base import Sparse
from .block import Block
from .rule import Motion


def _kth_smallest(values: Tensor, k: int) -> float:
    if values.is_cpu:  # several times faster than torch.kthvalue
        return float(np.partition(values.numpy(), k - 1)[k - 1])
    return float(values.kthvalue(k).values)


def scale_for_sparsity(group: dict[str, Any], motions: list[tuple[Block, Motion]]) -> float:
    """The smallest factor at which this step leaves the group's goal of zeros.

    The goal rises along a cubic over `sparsity_steps`, so that the rest of the weights can adapt.
    """
    vanishing = []
    for block, planned in motions:
        if isinstance(h := block.regularizer, Sparse) and h._largest > 0:
            if block.is_sharded:
                raise ValueError(f"{block.name} is sharded: set a weight in place of `sparsity`.")
            z = block.forward(planned.x, planned.move)
            norms, weight = h._terms(z, block.geometry)
            factors = (norms / (planned.step * weight)).nan_to_num(0, torch.inf)
            vanishing.append(factors.expand_as(h._penalised(z, block.geometry)).flatten())
    if not vanishing:
        return group["penalty_scale"]

    values = torch.cat(vanishing)
    progress = min(1.0, (group["penalty_step"] + 1) / group["sparsity_steps"])
    k = round(group["sparsity"] * (1 - (1 - progress) ** 3) * len(values))
    k = min(k, int(values.isfinite().sum()))  # unpenalised entries never vanish
    return _kth_smallest(values, k) * (1 + 1e-5) if k else 0.0
