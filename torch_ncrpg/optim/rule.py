"""From a gradient to a step, in torch: plain, with momentum, or adaptive.

`kernels/rule.py` is the same rule for the fused kernels.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..manifolds.geometry import sum_over
from ..regularizers.base import Sparse, Step, Tabled
from .block import Block
from .shards import local

State = dict[str, Tensor]


class Rule(NamedTuple):
    """The options of a parameter group at one step."""

    lr: Any
    scale: float  # factor on the penalty
    frozen: bool
    fused: bool
    decay: float  # multiple of a plain parameter added to its gradient
    decoupled: bool = False  # or taken off the parameter itself
    beta1: float = 0.0
    revival: float = 1.0
    beta2: float | None = None
    eps: float = 0.0

    @property
    def moments(self) -> int:
        return 2 if self.beta2 is not None else 1 if self.beta1 else 0

    @property
    def first_key(self) -> str | None:
        return (None, "momentum_buffer", "exp_avg")[self.moments]


class Motion(NamedTuple):
    """A step that is worked out and not yet taken."""

    x: Tensor
    move: Tensor
    step: Step  # for the prox, before the factor on the penalty
    longest: float | None
    held: Tensor | None
    moments: State


def revival_of(block: Block, rule: Rule) -> float:
    """The rate at which the first moment of a zero follows the gradient, relative to the rest."""
    sparse = block.regularizer
    return rule.revival if isinstance(sparse, Sparse) and sparse._largest > 0 else 1.0


def floor_of(block: Block, rule: Rule, size: int) -> float:
    """A lower bound on the root of the second moment.

    Without it, one step would threshold away a point that has had no gradient yet, such as the
    embedding of a rare word. With it, the penalty moves an entry by about `lr` at most.
    """
    h = block.regularizer
    return min(h._slope(size) * rule.scale, 1.0) if isinstance(h, Tabled) else 0.0


def second_moment_dims(block: Block) -> tuple[int, ...]:
    dims = block.coupled_dims()
    return tuple(range(block.param.ndim)) if dims is None else dims


def motion(block: Block, rule: Rule, state: State, grad: Tensor) -> Motion:
    geometry, x, key = block.geometry, block.point(), rule.first_key
    if rule.decay and geometry.is_flat:
        if rule.decoupled:
            x = x * (1 - rule.lr * rule.decay)
        else:
            grad = grad.add(x, alpha=rule.decay)
    revival = revival_of(block, rule) if key else 1.0
    zeros = block.zeros(x) if rule.frozen or revival != 1 else None
    held = zeros if rule.frozen else None
    if held is not None:
        grad = grad.masked_fill(held, 0)
    if key is None:
        return Motion(x, geometry.gradient(x, grad * -rule.lr), rule.lr, None, held, {})

    gradient = geometry.gradient(x, grad)
    old, steps = local(state[key]), (state["step"] + 1).to(x.dtype)
    first = old.lerp(gradient, 1 - rule.beta1) if key == "exp_avg" else old * rule.beta1 + gradient
    if zeros is not None:
        first = torch.where(zeros, 0 if rule.frozen else old.lerp(first, revival), first)
    first, filled = geometry.tangent(x, first), _filled(rule.beta1, steps)
    if rule.beta2 is None:
        # The buffer adds up many gradients; the penalty must count as often, or it would weaken.
        longest = None if isinstance(rule.lr, Tensor) else rule.lr / (1 - rule.beta1)
        step = filled * (rule.lr / (1 - rule.beta1))
        return Motion(x, first * -rule.lr, step, longest, held, {key: first})

    dims = second_moment_dims(block)
    size = math.prod([x.shape[d] for d in dims])
    squares = gradient.square() if geometry.is_flat else geometry.inner(x, gradient, gradient)
    second = local(state["exp_avg_sq"]).lerp(sum_over(squares, dims) / size, 1 - rule.beta2)
    floor = floor_of(block, rule, size)
    step = rule.lr / ((second / _filled(rule.beta2, steps)).sqrt().clamp_min(floor) + rule.eps)
    longest = rule.lr / floor if floor and not isinstance(rule.lr, Tensor) else None
    return Motion(
        x, first * (step / -filled), step, longest, held, {key: first, "exp_avg_sq": second}
    )


def _filled(beta: float, steps: Tensor) -> Tensor:
    """`1 - beta**steps`, which in float32 would keep only four digits."""
    return -torch.expm1(steps * math.log(beta)) if beta else torch.ones_like(steps)


def arrive(block: Block, rule: Rule, planned: Motion) -> tuple[Tensor, State]:
    """The next point, and the moments there."""
    x, move, step, longest, held, moments = planned
    if isinstance(step, Tensor) and block.coupled_dims() is None:
        step = float(step)
    if rule.scale != 1:
        step, longest = step * rule.scale, None if longest is None else longest * rule.scale
    y = block.step(x, move, step, longest=longest, held=held)
    if rule.first_key and not block.geometry.transports_by_projection:
        moments[rule.first_key] = block.geometry.transport(x, y, moments[rule.first_key])
    return y, moments
