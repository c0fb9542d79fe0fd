"""Handing blocks to the fused kernels."""

import math
from typing import Any

import torch
from torch import Tensor

from ..kernels import Batch, Options, Variant
from ..manifolds.euclidean import Flat
from ..manifolds.oblique import Spherical
from .block import Block
from .rule import Rule, floor_of, revival_of
from .shards import is_distributed

_DTYPES = {torch.float32: "float32", torch.float64: "float64"}
_WITHOUT_PENALTY: dict[type, str] = {Flat: "flat", Spherical: "sphere"}

Kernel = tuple[str, str, tuple[int, int, int]]  # its name, the dtype, the layout


def kernel_for(block: Block) -> Kernel | None:
    """The kernel that can step this block where it lies, if there is one."""
    param, h = block.param, block.regularizer
    if not param.is_cpu or param.dtype not in _DTYPES or is_distributed(param) or block.retraction:
        return None
    kind = _WITHOUT_PENALTY.get(type(block.geometry))
    if h is not None:
        kind = block.pair.kernel if block.pair else None
    if kind is None or not param.numel():
        return None

    shape, strides = param.shape, param.stride()
    order = sorted((d for d in range(param.ndim) if shape[d] > 1), key=lambda d: -strides[d])
    if any(strides[d] != math.prod(shape[e] for e in order[i + 1 :]) for i, d in enumerate(order)):
        return None
    weight = getattr(h, "weight", None)
    if kind == "flat":
        return (
            None
            if isinstance(weight, Tensor)
            else (kind, _DTYPES[param.dtype], (param.numel(), 1, 1))
        )

    dims = {d % param.ndim for d in block.geometry.dims}
    places = [i for i, d in enumerate(order) if d in dims]
    if not places or places[-1] - places[0] >= len(places):
        return None
    outer, inner = order[: places[0]], order[places[-1] + 1 :]
    if outer + inner != sorted(outer + inner):
        return None
    if isinstance(weight, Tensor):  # the kernel takes one weight per point, not per entry
        varying = {param.ndim - weight.ndim + d for d, size in enumerate(weight.shape) if size > 1}
        if varying & dims:
            return None
    a, b, c = (math.prod(shape[d] for d in part) for part in (outer, dims, inner))
    return kind, _DTYPES[param.dtype], (a, b, c)


def variant_of(block: Block, rule: Rule, layout: tuple[int, int, int]) -> Variant:
    h: Any = block.regularizer
    return Variant(layout, rule.moments, bool(h and rule.frozen), bool(h and h._nonnegative))


def options_of(block: Block, rule: Rule) -> Options:
    h: Any = block.regularizer
    weight = 0.0 if h is None else 1.0 if h._varies else h.weight
    decay = rule.decay if block.geometry.is_flat else 0.0
    return Options(
        lr=rule.lr,
        weight=weight * rule.scale,
        beta1=rule.beta1,
        beta2=rule.beta2 or 0.0,
        eps=rule.eps,
        floor=0.0 if rule.beta2 is None else floor_of(block, rule, 1),
        revival=revival_of(block, rule) if rule.moments else 1.0,
        decay=0.0 if rule.decoupled else decay,
        shrink=rule.lr * decay if rule.decoupled else 0.0,
    )


def attach_weights(task: Any, block: Block) -> Tensor | None:
    """Point a task at the weights of its points, if they differ. Keep the result alive."""
    h: Any = block.regularizer
    weights = None
    if h is not None and h._varies:
        dims = {d % block.param.ndim for d in block.geometry.dims}
        shape = [1 if d in dims else size for d, size in enumerate(block.param.shape)]
        weights = h._weights(block.param).expand(shape).contiguous()
    task["weights"] = 0 if weights is None else weights.data_ptr()
    return weights


class FusedStep:
    """The plain step of one block as a function that returns a new tensor."""

    def __init__(self, block: Block, kernel: Kernel, rule: Rule) -> None:
        kind, dtype, layout = kernel
        self._batch = Batch(kind, dtype, [variant_of(block, rule, layout)])
        self._batch.options[0] = options_of(block, rule)
        self._task = self._batch.tasks[0]
        self._weights = attach_weights(self._task, block)
        self._like = block.param.detach()
        self._strides = self._like.stride()

    def _laid_out(self, tensor: Tensor) -> Tensor:
        return torch.empty_like(self._like).copy_(tensor)

    def __call__(self, x: Tensor, grad: Tensor, step: float) -> Tensor:
        y = x.clone() if x.stride() == self._strides else self._laid_out(x)
        if grad.stride() != self._strides or grad.dtype != y.dtype:
            grad = self._laid_out(grad)
        task = self._task
        task["x"], task["grad"], task["lr"] = y.data_ptr(), grad.data_ptr(), step
        self._batch.step(torch.get_num_threads())
        return y
