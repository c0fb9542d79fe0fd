"""Which manifold and penalty a parameter comes with.

A layer declares them as attributes of its parameters. Copying, loading and sharding may put new,
bare parameters in their place, so layers are asked to declare them again before anyone looks.
"""

import weakref
from collections.abc import Iterable
from typing import Any

import geoopt
import torch
from torch import Tensor

from ..manifolds.geometry import geometry_of
from ..regularizers.base import widened
from .shards import local

#: Live modules with a `_declare()` method.
LAYERS: weakref.WeakSet[Any] = weakref.WeakSet()


def redeclare() -> None:
    for layer in list(LAYERS):
        layer._declare()


def declared_manifold(param: Tensor, name: str) -> geoopt.Manifold | None:
    manifold = getattr(param, "manifold", None)
    if manifold is None and isinstance(param, geoopt.ManifoldTensor):
        raise ValueError(
            f"{name} is a ManifoldParameter that has lost its manifold in a copy or a move. "
            "Set `param.manifold = ...` again."
        )
    return manifold


def project_(params: torch.nn.Module | Tensor | Iterable[Tensor]) -> None:
    """Move the parameters of a module, or the given ones, onto their manifolds, in place.

    Call it after `nn.init` or after loading weights that were trained without the constraint.
    """
    redeclare()
    if isinstance(params, torch.nn.Module):
        params = params.parameters()
    for param in [params] if isinstance(params, Tensor) else params:
        manifold = declared_manifold(param, "A parameter")
        if manifold is not None and local(param).numel():
            local(param).copy_(geometry_of(manifold).project(widened(local(param))))
