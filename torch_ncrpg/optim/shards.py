"""Parameters that are `DTensor`s, of which each rank holds and steps a shard."""

from typing import Any

import torch
from torch import Tensor


def is_distributed(tensor: Tensor) -> bool:
    return hasattr(tensor, "placements")  # importing DTensor itself takes a while


def local(tensor: Any) -> Tensor:
    """This rank's entries, outside autograd and sharing memory with the tensor."""
    return tensor.detach().to_local() if is_distributed(tensor) else tensor.detach()


def local_gradient(param: Any) -> Tensor:
    grad = param.grad
    if is_distributed(grad) and grad.placements != param.placements:
        grad = grad.redistribute(placements=param.placements)
    return local(grad)


def cuts(param: Any) -> dict[int, int]:
    """For each axis of the device mesh that splits the parameter, the axis that it splits."""
    placements = enumerate(param.placements) if is_distributed(param) else ()
    return {i: p.dim for i, p in placements if hasattr(p, "dim") and param.device_mesh.size(i) > 1}


def sum_over_shards(value: Tensor, param: Any) -> Tensor:
    for axis in cuts(param):
        value = value.clone()
        torch.distributed.all_reduce(value, group=param.device_mesh.get_group(axis))
    return value
